#!/bin/sh
# Runs a command in a network namespace that has only loopback, since Ray listens on every address and takes no key.
set -eu
up='/usr/sbin/ip link set lo up && /usr/sbin/ip address add 192.0.2.1/32 dev lo'  # Ray shuns 127.0.0.1.
if [ "$(id -u)" = 0 ]; then exec unshare --net sh -c "$up"' && exec "$@"' sh "$@"; fi
exec unshare --net --map-current-user --keep-caps sh -c "$up"' && exec setpriv --inh-caps=-all --ambient-caps=-all "$@"' sh "$@"
