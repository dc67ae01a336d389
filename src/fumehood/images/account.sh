# Adds the account $1, with a home and with leave to use sudo. Not every image has useradd.
set -eu
if cut -d: -f1 /etc/passwd | grep -qxF "$1"; then exit; fi
id=1000
while cut -d: -f3 /etc/passwd /etc/group | grep -qx $id; do id=$((id + 1)); done
echo "$1:x:$id:$id::/home/$1:/bin/bash" >>/etc/passwd
echo "$1:x:$id:" >>/etc/group
echo "$1:*:::::::" >>/etc/shadow
mkdir -p "/home/$1" /etc/sudoers.d
if [ -d /etc/skel ]; then cp -R /etc/skel/. "/home/$1"; fi
chown -R $id:$id "/home/$1"
echo "$1 ALL=(ALL:ALL) NOPASSWD: ALL" >"/etc/sudoers.d/$1"
chmod 440 "/etc/sudoers.d/$1"
