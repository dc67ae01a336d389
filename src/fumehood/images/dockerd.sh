# The start command of @docker: gives dockerd what a container's root lacks, and then becomes it.
set -eu
if [ ! -e /sys/block/vdc/dev ]; then
    echo "dockerd needs a kernel of its own. Use the backend firecracker or qemu." >&2
    exit 1
fi
mount -o remount,rw /sys
mount -o remount,rw /sys/fs/cgroup
mount --make-rshared /

# An overlay cannot hold another's layers, so they go beside it, on the same writable disk.
mknod /dev/.scratch b $(tr : ' ' </sys/block/vdc/dev)
mkdir -p /dev/.disk /var/lib/docker
mount -t ext4 -o noatime /dev/.scratch /dev/.disk
mkdir -p /dev/.disk/docker
mount --bind /dev/.disk/docker /var/lib/docker
umount /dev/.disk
rm -r /dev/.scratch /dev/.disk

# A cold start of a snapshot must not find the last daemon's sockets and pid files.
for directory in /run/docker /run/containerd; do
    mkdir -p $directory
    mount -t tmpfs -o mode=711 tmpfs $directory
done
mkdir /dev/net
mknod -m 666 /dev/net/tun c 10 200
mknod -m 666 /dev/fuse c 10 229

# dockerd would start containerd itself, but gives it only 15 s, which a busy emulated host can pass.
containerd_socket=/run/containerd/containerd.sock
printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri"]\n' >/run/containerd/config.toml
containerd --config /run/containerd/config.toml --root /var/lib/docker/containerd/daemon --log-level warn &
until [ -S $containerd_socket ]; do
    kill -0 $!
    sleep 0.5
done

exec dockerd --containerd $containerd_socket --pidfile /run/docker/dockerd.pid --log-level warn
