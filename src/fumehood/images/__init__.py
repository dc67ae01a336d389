"""What a sandbox is made from: its image, and the kernel and runtime beneath that."""
