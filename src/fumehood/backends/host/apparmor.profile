# Installed by `fumehood setup`. It lets fumehood's private copies of bubblewrap make user namespaces, and keep their
# capabilities inside them. Each copy can be run only by the user whose id is in its name.
abi <abi/4.0>,
include <tunables/global>

profile fumehood /usr/local/libexec/fumehood/bwrap-[0-9]* flags=(unconfined) {
  userns,
}
