#!/busybox sh
# Process 1 of the rig: assembles a root from the outer machine's files, and hands over to /command.
set -e
/busybox mkdir /bin /outer /disk /new
/busybox --install -s /bin
export PATH=/bin
. /settings
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod "$module"; done
mount -t squashfs -o ro /dev/vda /runtime
chroot /runtime /usr/sbin/modprobe -a kvm_amd tun

mount -t virtiofs outer /outer
mount -t ext4 -o noinit_itable /dev/vdb /disk
mkdir -m 755 /disk/upper /disk/work
mount -t overlay -o lowerdir=/outer,upperdir=/disk/upper,workdir=/disk/work overlay /new
mount --bind "/outer$checkout" "/new$checkout"
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t cgroup2 cgroup /new/sys/fs/cgroup
mount -t tmpfs -o mode=755 run /new/run
# A jail needs a real file system.
mkdir /new/run/rig
mount --bind /disk /new/run/rig
chown 0:0 /disk/home
chown -R 0:0 /disk/home/images /disk/home/runtimes /disk/home/runsc
mkdir /dev/pts /dev/shm
mount -t devpts -o ptmxmode=0666 devpts /dev/pts
mount -t tmpfs shm /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
chmod 666 /dev/kvm
ip link set lo up
cp /busybox /command /new/run/
# The kernel loads what netd needs as it is asked for.
mkdir /new/run/runtime
mount --move /runtime /new/run/runtime
printf '#!/run/busybox sh\nexec /run/busybox chroot /run/runtime /usr/sbin/modprobe "$@"\n' >/new/run/modprobe
chmod +x /new/run/modprobe
echo /run/modprobe >/new/proc/sys/kernel/modprobe
mount --move /dev /new/dev
exec switch_root /new /run/busybox sh /run/command
