services:
  workstation:
    build: workstation
    hostname: workstation
    init: true
    depends_on:
      - target

  target:
    build: target
    init: true
