# Installed by `fumehood setup`. It lets fumehood's private copies of bubblewrap make user namespaces, and keep their
# capabilities inside them. Each copy can be run only by the user whose id is in its name.
abi <abi/4.0>,

# It restricts nothing: namespaces and seccomp do that. It is not `unconfined`, because then a sandbox's own program
# would get the profile of the host's program that has the same path.
profile fumehood /usr/local/libexec/fumehood/bwrap-[0-9]* flags=(attach_disconnected,mediate_deleted) {
  userns,
  capability,
  /{,**} rwlkmix,
  mount,
  umount,
  pivot_root,
  network,
  unix,
  dbus,
  mqueue,
  io_uring,
  signal,
  ptrace,
}
