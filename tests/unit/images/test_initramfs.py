from fumehood.images import initramfs


def test_an_archive_of_any_size_leaves_qemus_acpi_tables_alone():
    """QEMU loads it at the address below. SeaBIOS keeps the tables in the last page of memory."""
    top = 256 << 20
    for length in range(0, 4096, 97):
        size = len(initramfs.archive({"file": bytes(length)}, ()))
        assert ((top - 1 - size) & ~4095) + size <= top - 4096
