#!/bin/bash
set -o pipefail
if curl -fsS http://web:8000/word | cmp - /app/word; then echo 1; else echo 0; fi > /logs/verifier/reward.txt
