/*
 * Makes a list of system calls. syscalls.py builds the list, and explains why this is not Python.
 *
 * A child runs this while it shares the agent's memory and thread-local storage. So it must not use the C library,
 * which would write to the agent's errno, and it may write only to its own stack and to `results`.
 */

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

static long system_call(long number, long first, const long *others)
{
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = first, x1 __asm__("x1") = others[0];
    register long x2 __asm__("x2") = others[1], x3 __asm__("x3") = others[2], x4 __asm__("x4") = others[3];
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4) : "memory");
    return x0;
}

/* Keep later loads from passing earlier ones, which x86-64 never lets them do. output_buffer.py calls this. */
void order_loads(void)
{
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
}
#else
enum { SYS_WRITE = 1 };

static long system_call(long number, long first, const long *others)
{
    register long r10 __asm__("r10") = others[2], r8 __asm__("r8") = others[3];
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(others[0]), "d"(others[1]), "r"(r10), "r"(r8)
                     : "rcx", "r11", "memory");
    return number;
}
#endif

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
