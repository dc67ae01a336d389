# Compiles Go's standard library into GOROOT.
set -eu
work=$(mktemp -d)
# Without /proc, go cannot find its own directory.
GOROOT=$(dirname "$(dirname "$(readlink -f /usr/bin/go)")")
export GOROOT HOME="$work" GODEBUG=installgoroot=all
go telemetry off
go install std
rm -rf "$work"
