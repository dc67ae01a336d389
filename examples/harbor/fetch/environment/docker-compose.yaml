services:
  main:
    depends_on: {web: {condition: service_healthy}}
  web:
    image: "@python"
    working_dir: /srv
    command: sh -c 'mktemp -u > word && exec python3 -m http.server 8000'
    mem_limit: 256m
    healthcheck: {test: "curl -fs localhost:8000/word"}
