FROM @python
WORKDIR /app
