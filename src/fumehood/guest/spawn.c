/*
 * Makes a list of system calls. syscalls.py builds the list, and explains why this is not Python.
 *
 * A child runs this while it shares the agent's memory and thread-local storage. So it must not use the C library,
 * which would write to the agent's errno, and it may write only to its own stack and to `results`.
 */

enum { SYS_WRITE = 1, REPORT_FD = 3, EXIT_FAILED = 125 };
enum { MAY_FAIL = 1, TAKES_LAST_RESULT = 2 };

struct call {
    long number, flags, arguments[5];
};

struct list {
    long count;
    const struct call *calls;
    int *results;
};

static long system_call(long number, long first, const long *others)
{
    register long r10 __asm__("r10") = others[2], r8 __asm__("r8") = others[3];
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(others[0]), "d"(others[1]), "r"(r10), "r"(r8)
                     : "rcx", "r11", "memory");
    return number;
}

static void make_calls(const struct list *list)
{
    long result = 0;
    for (long i = 0; i < list->count; i++) {
        const struct call *call = &list->calls[i];
        long first = call->flags & TAKES_LAST_RESULT ? result : call->arguments[0];
        list->results[i] = result = system_call(call->number, first, call->arguments + 1);
        if (result < 0 && !(call->flags & MAY_FAIL))
            return;
    }
}

/* Make the calls in this process, and stop at the first that fails. */
void run(const struct list *list)
{
    make_calls(list);
}

/* The entry point for clone(2). The list ends with execve, so a child that gets past it reports why. */
int run_in_child(const struct list *list)
{
    make_calls(list);
    const long results[4] = {(long)list->results, list->count * sizeof(int)};
    system_call(SYS_WRITE, REPORT_FD, results);
    return EXIT_FAILED;
}
