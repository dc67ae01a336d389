# Runs inside a new host's root, and does what an installer would: a user, a network and SSH.
unset TMPDIR
chmod 755 /srv
useradd --create-home --shell /bin/bash dev
echo 'dev ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/dev
mkdir /home/dev/.ssh
mv /srv/authorized_keys /home/dev/.ssh
mv /srv/fumehood /home/dev
chown -R dev: /home/dev

mv /srv/ca.crt /usr/local/share/ca-certificates/outer.crt
cat /usr/local/share/ca-certificates/outer.crt >>/etc/ssl/certs/ca-certificates.crt
printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >/etc/pip.conf

# Emulation is slow. So one script does what udev and a network manager would, with the addresses that QEMU expects.
cat >/etc/systemd/system/devices.service <<'UNIT'
[Unit]
Before=network.target ssh.service ssh.socket
DefaultDependencies=no
[Service]
Type=oneshot
ExecStart=sh -c 'modprobe -qa kvm_amd virtio_net tun; chgrp kvm /dev/kvm; chmod 660 /dev/kvm; \
    ip link set eth0 up; ip address add 10.0.2.15/24 dev eth0; ip route add default via 10.0.2.2; \
    echo nameserver 10.0.2.3 >/etc/resolv.conf; echo 127.0.0.1 localhost $(uname -n) >/etc/hosts'
[Install]
WantedBy=sysinit.target
UNIT
getent group kvm || groupadd --system kvm
systemctl enable devices.service
systemctl mask apt-daily.timer apt-daily-upgrade.timer motd-news.timer getty.target ldconfig.service qemu-kvm.service \
    e2scrub_reap.service systemd-binfmt.service systemd-journal-catalog-update.service systemd-hwdb-update.service \
    systemd-udevd.service systemd-udev-trigger.service
# Compiling all of the profiles would take minutes. These are the ones that restrict namespaces or apply to our programs.
find /etc/apparmor.d -maxdepth 1 -type f ! -name '*userns*' ! -name mmdebstrap ! -name hostname ! -name runc -delete
echo FUMEHOOD_BOOT_TIMEOUT=900 >>/etc/environment
# Only packages are downloaded, so `setup` must not look for Firecracker elsewhere.
echo FUMEHOOD_FIRECRACKER_MIRROR=http://127.0.0.1:9 >>/etc/environment
mkdir -p /etc/systemd/system.conf.d
printf '[Manager]\nDefaultTimeoutStartSec=15min\nDefaultEnvironment=FUMEHOOD_BOOT_TIMEOUT=900\n' >/etc/systemd/system.conf.d/slow.conf
