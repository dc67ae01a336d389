/*
 * Extends the main thread's stack to RLIMIT_STACK. gVisor maps at most 128 MiB of it, and never grows it.
 *
 * case.py has the dynamic loader preload this. It links against nothing, so it works with any C library.
 */

#include <stdint.h>

#include "system_call.h"

enum { MIB = 1 << 20, MAPPED = 128 * MIB, PAGE = 1 << 16 };
enum { RLIMIT_STACK = 3, READ_WRITE = 3, PRIVATE_ANONYMOUS = 0x22, FIXED = 0x10, NO_FILE = -1 };

#ifdef __aarch64__
enum { SYS_MMAP = 222, SYS_MUNMAP = 215, SYS_GETRLIMIT = 163 };
#else
enum { SYS_MMAP = 9, SYS_MUNMAP = 11, SYS_GETRLIMIT = 97 };
#endif

__attribute__((constructor)) static void extend_stack(void)
{
    long limit[2] = {0, 0};
    system_call(SYS_GETRLIMIT, RLIMIT_STACK, (long)limit, 0, 0, 0);
    /* The arguments and the environment are above this frame, and take less than the margin. */
    const long top = (intptr_t)limit & -PAGE, margin = 4 * MIB;
    const long bottom = (top - limit[0] - margin) & -PAGE, free_size = top - MAPPED - margin - bottom;
    if (limit[0] <= MAPPED)
        return;
    /* An address that is only a hint shows whether the range is free. A fixed one then closes the gap. */
    const long found = system_call(SYS_MMAP, bottom, free_size, READ_WRITE, PRIVATE_ANONYMOUS, NO_FILE);
    if (found == bottom)
        system_call(SYS_MMAP, bottom + free_size, 2 * margin, READ_WRITE, PRIVATE_ANONYMOUS | FIXED, NO_FILE);
    else if (found > 0)
        system_call(SYS_MUNMAP, found, free_size, 0, 0, 0);
}
