#!/busybox sh
# The initramfs's /init: mounts the read-only disks and hands process 1 to the agent.
# `pipe`, and with a network interface `address` and `router`, come from the kernel's command line.
set -e
/busybox mount -t devtmpfs dev /dev
for module in /modules/*.ko; do
    # A custom kernel has these modules built in, and rejects ours.
    /busybox insmod "$module" 2>/dev/null || true
done
/busybox mount -t squashfs -o ro /dev/vda /runtime
/busybox mount -t tmpfs -o mode=755 run /runtime/run
/busybox mkdir /runtime/run/image
/busybox mount -t squashfs -o ro /dev/vdb /runtime/run/image
while read -r file; do # See images/dedup.py.
    /busybox mount --bind "/runtime/run/image/$file" "/runtime/$file"
done </shared_files
/busybox mv /agent /runtime/run/agent
if [ -n "${router:-}" ]; then
    /busybox chroot /runtime /usr/sbin/modprobe -q virtio_net || true
    /busybox ip address add "$address" dev eth0
    /busybox ip link set eth0 up
    /busybox ip route add default via "$router"
fi
/busybox mount --move /dev /runtime/dev
exec /busybox switch_root /runtime /usr/bin/python3 -I -S -B -X utf8 /run/agent vm "$pipe"
