# Process 1 of the arm64 host. It does the little that is needed of its packages' scripts and of an init system.
set -e
export PATH=/usr/sbin:/usr/bin
mkdir -p /dev/pts /dev/shm
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t cgroup2 cgroup /sys/fs/cgroup
busybox mount -t devpts devpts /dev/pts
busybox mount -t tmpfs shm /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
chmod 666 /dev/kvm
chmod 1777 /tmp

if [ ! -e /etc/passwd ]; then
    cat /usr/share/base-passwd/passwd.master - >/etc/passwd <<END
sshd:*:100:65534::/run/sshd:/usr/sbin/nologin
dev:*:1000:1000::/home/dev:/bin/sh
END
    echo 'dev:*:1000:' | cat /usr/share/base-passwd/group.master - >/etc/group
    chown -R dev:dev /home/dev
    ln -s mawk /usr/bin/awk
    ln -s gcc /usr/bin/cc
    ldconfig
    echo 'nameserver 10.0.2.3' >/etc/resolv.conf
    echo '127.0.0.1 localhost' >/etc/hosts
    printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >/etc/pip.conf
    # With KVM, `setup` would otherwise look for Firecracker on the internet.
    no_downloads="FUMEHOOD_FIRECRACKER_MIRROR=http://127.0.0.1:9 FUMEHOOD_REGISTRY_MIRROR=127.0.0.1:9"
    mkdir -p /run/sshd
    ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/key
    cat >/etc/ssh/sshd_config <<END
HostKey /etc/ssh/key
AuthorizedKeysFile /etc/ssh/authorized_keys
SetEnv FUMEHOOD_BOOT_TIMEOUT=3600 LANG=C.UTF-8 $no_downloads
END
fi

modprobe -a virtio_net virtio-rng overlay
busybox ip link set lo up
busybox ip link set eth0 up
busybox ip address add 10.0.2.15/24 dev eth0
busybox ip route add default via 10.0.2.2
/usr/sbin/sshd -e
while :; do sleep 1d; done  # A shell that waits also reaps orphans.
