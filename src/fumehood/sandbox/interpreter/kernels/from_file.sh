# Starts a kernel whose program reads its source from a file. The arguments are the file's name, its text and the command.
# The kernel reads requests from descriptor 3, so that a cell's children do not, and removes the file's directory.
command -v "$3" >/dev/null || { echo "$3 is not installed" >&2; exit 127; }
file=$(mktemp -d -p /dev/shm)/$1 && printf %s "$2" >"$file" && shift 2 && exec "$@" "$file" 3<&0 </dev/null
