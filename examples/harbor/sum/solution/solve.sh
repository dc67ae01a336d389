#!/bin/bash
echo $(($(paste -sd+ numbers.txt))) > answer.txt
