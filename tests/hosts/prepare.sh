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

printf '[Match]\nName=en* eth*\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/qemu.network
systemctl enable systemd-networkd
# The resolver is QEMU's. mmdebstrap replaces these files after this script, so they are written at boot.
printf 'f+ /etc/resolv.conf - - - - nameserver 10.0.2.3\nf+ /etc/hosts - - - - 127.0.0.1 localhost host\n' >/etc/tmpfiles.d/qemu.conf
echo host >/etc/hostname
systemctl mask apt-daily.timer apt-daily-upgrade.timer motd-news.timer getty.target ldconfig.service \
    systemd-networkd-wait-online.service systemd-hwdb-update.service
# Emulation is slow.
echo FUMEHOOD_BOOT_TIMEOUT=900 >>/etc/environment
mkdir -p /etc/systemd/system.conf.d
printf '[Manager]\nDefaultTimeoutStartSec=15min\nDefaultEnvironment=FUMEHOOD_BOOT_TIMEOUT=900\n' >/etc/systemd/system.conf.d/slow.conf
