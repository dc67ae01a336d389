#!/bin/sh
# Runs a command in a network namespace that has only loopback: Ray listens on every address and takes no key, and
# the soak makes interfaces. With SMALL_DISK_AT, that directory is a disk of SMALL_DISK_SIZE for the command alone.
set -eu
up='/usr/sbin/ip link set lo up && /usr/sbin/ip address add 192.0.2.1/32 dev lo'  # Ray shuns 127.0.0.1.
if [ -n "${SMALL_DISK_AT:-}" ]; then up="$up"' && mount -t tmpfs -o "size=$SMALL_DISK_SIZE,mode=700" small "$SMALL_DISK_AT"'; fi
if [ "$(id -u)" = 0 ]; then exec unshare --net --mount sh -c "$up"' && exec "$@"' sh "$@"; fi
exec unshare --net --mount --map-current-user --keep-caps \
    sh -c "$up"' && exec setpriv --inh-caps=-all --ambient-caps=-all "$@"' sh "$@"
