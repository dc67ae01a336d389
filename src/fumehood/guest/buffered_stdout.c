/*
 * An extension module for the image's Python, which spares `print` a system call. output_buffer.py is the agent's side.
 *
 * `run` starts Python unbuffered, so that a crash or a kill loses no output. Once a program has printed a lot, its
 * writes go to a ring buffer in shared memory instead, which the agent can read even after the process has died.
 *
 * Order is kept by two rules. The agent always empties the buffer before it reads the pipe, and this side starts to use
 * the buffer only when the pipe is empty.
 *
 * This uses only Python's stable ABI and no C library, so that one build loads in any image.
 */

#include "system_call.h"

typedef struct object object;
typedef unsigned long size_t;

struct method {
    const char *name;
    object *(*function)(object *, object *);
    int flags;
    const char *doc;
};

struct module {
    long references;
    void *type, *init, *index, *copy;
    const char *name, *doc;
    long size;
    struct method *methods;
    void *slots, *traverse, *clear, *free;
};

extern object _Py_NoneStruct, PyBytes_Type;
object *PyModule_Create2(struct module *, int), *PyLong_FromLong(long), *PyObject_CallFunctionObjArgs(object *, ...);
int PyBytes_AsStringAndSize(object *, char **, long *);
void Py_IncRef(object *), *PyCFunction_GetFunction(object *);
int clock_gettime(int, long *); /* Every C library has it, and it makes no system call. */

enum { METH_NOARGS = 4, METH_O = 8, STABLE_ABI = 3, CLOCK_MONOTONIC = 1, FIONREAD = 0x541B };
enum { STDOUT = 1, BUFFER_FD = 4, READ_WRITE = 3, MAP_SHARED = 1 };

enum {
    CAPACITY = 256 << 10,
    /* A program's first writes, and those after a flush, go straight to the pipe. */
    DIRECT_WRITES = 256,
    /* After a pause this long, a child may have written to the pipe, or the program may have replaced it. */
    PAUSE_NS = 200000,
    WAIT_NS = 50000,
    MAX_WAITS = 40,
};

static struct shared {
    size_t written; /* All the bytes that have ever been put in `data`. */
    size_t is_used;
    char data[CAPACITY];
} *shared;

static object *write_to_pipe;
static long pipe_device, pipe_inode, last_write_ns, direct_writes;
static size_t known_read; /* The agent has read at least this much of what was `written`. */
static size_t before_pipe_write;
static int is_buffering;

#ifdef __aarch64__
enum { SYS_FSTAT = 80, SYS_MMAP = 222, SYS_IOCTL = 29, SYS_NANOSLEEP = 101 };

struct status {
    long words[4];
};

/* For standby_hook.py, which cannot set x8, the register that says where a function is to return a PyStatus. */
void call_for_status(struct status (*function)(long, long, long), long a, long b, long c)
{
    function(a, b, c);
}
#else
enum { SYS_FSTAT = 5, SYS_MMAP = 9, SYS_IOCTL = 16, SYS_NANOSLEEP = 35 };
#endif

static long now_ns(void)
{
    long time[2];
    clock_gettime(CLOCK_MONOTONIC, time);
    return time[0] * 1000000000 + time[1];
}

static int identify_stdout(long *device, long *inode)
{
    long status[18];
    if (system_call(SYS_FSTAT, STDOUT, (long)status, 0, 0, 0))
        return 0;
    *device = status[0], *inode = status[1];
    return 1;
}

static int is_agents_pipe(void)
{
    long device, inode;
    return identify_stdout(&device, &inode) && device == pipe_device && inode == pipe_inode;
}

/* Return whether standard output is still the agent's pipe, and is or soon becomes empty. */
static int may_buffer(void)
{
    static const long wait[2] = {0, WAIT_NS};
    if (!is_agents_pipe())
        return 0;
    for (int waits = 0, unread = 0; waits < MAX_WAITS; waits++) {
        if (system_call(SYS_IOCTL, STDOUT, FIONREAD, (long)&unread, 0, 0))
            return 0;
        if (!unread) {
            known_read = before_pipe_write;
            return 1;
        }
        system_call(SYS_NANOSLEEP, (long)wait, 0, 0, 0, 0);
    }
    return 0;
}

static int append(const char *bytes, size_t size)
{
    size_t written = shared->written;
    if (written - known_read + size > CAPACITY)
        return 0;
    for (size_t i = 0; i < size; i++)
        shared->data[(written + i) % CAPACITY] = bytes[i];
    __atomic_store_n(&shared->written, written + size, __ATOMIC_RELEASE);
    return 1;
}

static object *write(object *module, object *data)
{
    (void)module;
    char *bytes;
    long size = 0;
    if (((object **)data)[1] == &PyBytes_Type)
        PyBytes_AsStringAndSize(data, &bytes, &size);
    if (!shared || !size) {
        is_buffering = 0;
    } else if (direct_writes < DIRECT_WRITES) {
        if (++direct_writes == DIRECT_WRITES && is_agents_pipe())
            shared->is_used = 1; /* This write wakes the agent, which then polls the buffer. */
        else if (direct_writes == DIRECT_WRITES)
            direct_writes = 0;
    } else {
        long now = now_ns();
        if (!is_buffering || now - last_write_ns > PAUSE_NS) {
            is_buffering = may_buffer();
            now = now_ns();
        }
        last_write_ns = now;
        if (is_buffering && append(bytes, size))
            return PyLong_FromLong(size);
        if (!is_buffering)
            direct_writes = 0;
        is_buffering = 0;
    }
    size_t written = shared ? shared->written : 0;
    object *result = PyObject_CallFunctionObjArgs(write_to_pipe, data, (object *)0);
    /* The agent empties the buffer before it reads this write, which is how the buffer's space is known to be free. */
    if (result && size && written != before_pipe_write && is_agents_pipe())
        before_pipe_write = written;
    return result;
}

static object *none(void)
{
    Py_IncRef(&_Py_NoneStruct);
    return &_Py_NoneStruct;
}

static object *flush(object *module, object *unused)
{
    (void)module, (void)unused;
    direct_writes = is_buffering = 0;
    return none();
}

/*
 * `os.write` and `os.dup2` must act as if they had been preceded by a flush. Python has no hook for them, so their C
 * functions are wrapped. Whichever calling convention this version gives them, it has at most four arguments.
 */
typedef object *any_function(void *, void *, void *, void *);
static any_function *os_write, *os_dup2;

static object *flush_and_write(void *a, void *b, void *c, void *d)
{
    direct_writes = is_buffering = 0;
    return os_write(a, b, c, d);
}

static object *flush_and_dup2(void *a, void *b, void *c, void *d)
{
    direct_writes = is_buffering = 0;
    return os_dup2(a, b, c, d);
}

static object *wrap(object *builtin, any_function **original, any_function *wrapper)
{
    if (!(*original = PyCFunction_GetFunction(builtin)))
        return 0;
    struct method *method = ((struct method **)builtin)[2];
    if ((void *)method->function == (void *)*original)
        method->function = (void *)wrapper;
    return none();
}

static object *wrap_write(object *module, object *builtin)
{
    (void)module;
    return wrap(builtin, &os_write, flush_and_write);
}

static object *wrap_dup2(object *module, object *builtin)
{
    (void)module;
    return wrap(builtin, &os_dup2, flush_and_dup2);
}

/* A forked child writes to the pipe, since the buffer has room for only one writer. */
static object *stop(object *module, object *unused)
{
    (void)module, (void)unused;
    shared = 0;
    return none();
}

static object *start(object *module, object *original_write)
{
    (void)module;
    long address = system_call(SYS_MMAP, 0, sizeof *shared, READ_WRITE, MAP_SHARED, BUFFER_FD);
    if (address > 0 && identify_stdout(&pipe_device, &pipe_inode))
        shared = (struct shared *)address;
    Py_IncRef(write_to_pipe = original_write);
    return none();
}

static struct method methods[] = {
    {"start", start, METH_O, 0},
    {"wrap_write", wrap_write, METH_O, 0},
    {"wrap_dup2", wrap_dup2, METH_O, 0},
    {"write", write, METH_O, 0},
    {"flush", flush, METH_NOARGS, 0},
    {"stop", stop, METH_NOARGS, 0},
    {0, 0, 0, 0},
};
static struct module module = {.references = 1, .name = "_fumehood_output", .size = -1, .methods = methods};

object *PyInit__fumehood_output(void)
{
    return PyModule_Create2(&module, STABLE_ABI);
}
