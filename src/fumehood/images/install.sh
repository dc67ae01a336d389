# Runs under fakeroot inside an unpacked Debian tree: installs it properly, runs its arguments, then writes it to /image.tar.
set -eu
export DEBIAN_FRONTEND=noninteractive
dpkg="dpkg --force-unsafe-io --force-confnew"

# These two give the others their users and directories, and need an awk before any is chosen.
cd /var/cache/apt/archives
ln -s mawk /usr/bin/awk
$dpkg --force-depends --install base-passwd_*.deb
$dpkg --force-depends --install base-files_*.deb
rm /usr/bin/awk
# The image leaves out the manual pages too, but update-alternatives looks for them.
$dpkg --force-depends --path-exclude='/usr/share/doc/*' --path-exclude='/usr/share/locale/*' --unpack ./*.deb
$dpkg --configure --pending
rm ./*.deb

# Nothing of the host that built it stays.
: >/etc/resolv.conf
: >/etc/hostname
rm -f /var/log/*.log
# The whole machine is disposable, so pip may install into the system.
rm -f /usr/lib/python3*/EXTERNALLY-MANAGED
for wheel in /var/cache/wheels/*.whl; do
    [ ! -f "$wheel" ] || pip install --quiet --no-index --no-deps --no-cache-dir --root-user-action=ignore "$wheel"
done
rm -rf /var/cache/wheels
mkdir /workspace
"$@"

cd /
tar --create --file=/image.tar --numeric-owner --exclude=./image.tar --exclude='./dev/*' --exclude='./proc/*' \
    --exclude='./usr/share/doc/*' --exclude='./usr/share/man/*' --exclude='./usr/share/info/*' \
    --exclude='./usr/share/locale/*' .
