#!/bin/bash
curl -fsS http://web:8000/word > word
