# Checks a shell capability with the image's shell, without running it. See `source_check.py`.

# A shell reads as it runs. So an alias can change the syntax, and what follows `exit` or `exec` may be data.
parses() {
  if [ -n "$BASH" ]; then "$BASH" -O extglob -n "$@"; else sh -n "$@"; fi
}

parses "$1" || grep -q '^alias ' "$1" || sed -E '/^(exit|exec)( |$)/q' "$1" | parses 2>/dev/null || exit 65
