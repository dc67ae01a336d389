/*
 * Makes a list of system calls. syscalls.py builds the list, and explains why this is not Python.
 *
 * A child runs this while it shares the agent's memory and thread-local storage. So it must not use the C library,
 * which would write to the agent's errno, and it may write only to its own stack and to `results`.
 */

#include "system_call.h"

enum { REPORT_FD = 3, EXIT_FAILED = 125 };
enum { MAY_FAIL = 1, TAKES_LAST_RESULT = 2 };

struct call {
    long number, flags, arguments[5];
};

struct list {
    long count;
    const struct call *calls;
    int *results;
};

#ifdef __aarch64__
enum { SYS_WRITE = 64 };

/* Keep later loads from passing earlier ones, which x86-64 never lets them do. output_buffer.py calls this. */
void order_loads(void)
{
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
}
#else
enum { SYS_WRITE = 1 };
#endif

static void make_calls(const struct list *list)
{
    long result = 0;
    for (long i = 0; i < list->count; i++) {
        const struct call *call = &list->calls[i];
        const long *given = call->arguments;
        long first = call->flags & TAKES_LAST_RESULT ? result : given[0];
        list->results[i] = result = system_call(call->number, first, given[1], given[2], given[3], given[4]);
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
    system_call(SYS_WRITE, REPORT_FD, (long)list->results, list->count * sizeof(int), 0, 0);
    return EXIT_FAILED;
}
