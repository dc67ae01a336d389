"""An SSH server for one sandbox. It runs on the host, so an image needs no sshd."""
