FROM @python
WORKDIR /app
RUN seq 100 > numbers.txt
