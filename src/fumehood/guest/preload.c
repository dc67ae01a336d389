/*
 * Stands in for two things that runsc lacked before 20250820: /dev/tty, and setuid programs. glibc loads this into
 * every program in such a sandbox, through /etc/ld.so.preload. setuid.py is the agent's side.
 */

#include <stddef.h>
#include <stdint.h>

/* glibc's second names for the functions that are replaced here, and others that every version of it has. */
int __open(const char *, int, ...), *__errno_location(void), strcmp(const char *, const char *);
void *_IO_fopen(const char *, const char *), *fdopen(int, const char *);
long syscall(long, ...), strtol(const char *, char **, int);
int strncmp(const char *, const char *, size_t), snprintf(char *, size_t, const char *, ...);

#ifdef __aarch64__
enum { SYS_READ = 63, SYS_WRITE = 64, SYS_CLOSE = 57, SYS_IOCTL = 29, SYS_FCNTL = 25, SYS_NEWFSTATAT = 79 };
enum { SYS_SOCKET = 198, SYS_CONNECT = 203, SYS_SENDMSG = 211, SYS_SETSOCKOPT = 208, SYS_PPOLL = 73 };
enum { SYS_GETEUID = 175, SYS_GETSID = 156, SYS_GETPGID = 155, SYS_SETRESUID = 147, SYS_SETRESGID = 149 };
enum { SYS_SIGPROCMASK = 135, SYS_SIGNALFD4 = 74, SYS_UMASK = 166, SYS_EXIT_GROUP = 94, MODE_INDEX = 4 };
#else
enum { SYS_READ = 0, SYS_WRITE = 1, SYS_CLOSE = 3, SYS_IOCTL = 16, SYS_FCNTL = 72, SYS_NEWFSTATAT = 262 };
enum { SYS_SOCKET = 41, SYS_CONNECT = 42, SYS_SENDMSG = 46, SYS_SETSOCKOPT = 54, SYS_PPOLL = 271 };
enum { SYS_GETEUID = 107, SYS_GETSID = 124, SYS_GETPGID = 121, SYS_SETRESUID = 117, SYS_SETRESGID = 119 };
enum { SYS_SIGPROCMASK = 14, SYS_SIGNALFD4 = 289, SYS_UMASK = 95, SYS_EXIT_GROUP = 231, MODE_INDEX = 6 };
#endif

enum { O_RDWR = 2, O_NOCTTY = 0400, O_NONBLOCK = 04000, O_CLOEXEC = 02000000, AT_FDCWD = -100, ENXIO = 6 };
enum { F_DUPFD = 0, F_SETFL = 4, F_DUPFD_CLOEXEC = 1030, TCGETS = 0x5401, TIOCGPGRP = 0x540F, SET_ID_BITS = 06000 };
enum { AF_UNIX = 1, SOCK_SEQPACKET = 5, SOL_SOCKET = 1, SCM_RIGHTS = 1, SO_PASSCRED = 16, POLLIN = 1 };
enum { SIG_BLOCK = 0, SIG_SETMASK = 2 };
enum { SIGHUP = 1, SIGINT = 2, SIGQUIT = 3, SIGUSR1 = 10, SIGUSR2 = 12, SIGTERM = 15, SIGWINCH = 28, EXIT_FAILED = 125 };

static int is_terminal(long fd)
{
    char attributes[64];
    return syscall(SYS_IOCTL, fd, (long)TCGETS, attributes) == 0;
}

/* The kernel does not say which terminal controls a process. A standard stream nearly always does. */
static int open_terminal(int flags)
{
    char path[48];
    for (long fd = 0; fd <= 2; fd++) {
        if (is_terminal(fd)) {
            snprintf(path, sizeof path, "/proc/self/fd/%ld", fd);
            int opened = __open(path, flags | O_NOCTTY, 0);
            /* After `su`, the terminal may belong to another user. */
            return opened >= 0 ? opened : syscall(SYS_FCNTL, fd, (long)(flags & O_CLOEXEC ? F_DUPFD_CLOEXEC : F_DUPFD), 0L);
        }
    }
    snprintf(path, sizeof path, "/proc/%ld/fd/0", syscall(SYS_GETSID, 0L));
    long fd = __open(path, O_RDWR | O_NOCTTY | O_NONBLOCK | (flags & O_CLOEXEC), 0);
    if (fd >= 0 && is_terminal(fd) && syscall(SYS_FCNTL, fd, (long)F_SETFL, (long)flags & O_NONBLOCK) == 0)
        return fd;
    syscall(SYS_CLOSE, fd);
    *__errno_location() = ENXIO;
    return -1;
}

static int is_tty(const char *path)
{
    return path && strcmp(path, "/dev/tty") == 0;
}

int open(const char *path, int flags, int mode)
{
    return is_tty(path) ? open_terminal(flags) : __open(path, flags, mode);
}

int __open_2(const char *path, int flags)
{
    return is_tty(path) ? open_terminal(flags) : __open(path, flags, 0);
}

void *fopen(const char *path, const char *mode)
{
    if (!is_tty(path))
        return _IO_fopen(path, mode);
    int fd = open_terminal(O_RDWR);
    return fd < 0 ? NULL : fdopen(fd, mode);
}

int open64(const char *, int, int) __attribute__((alias("open")));
int __open64_2(const char *, int) __attribute__((alias("__open_2")));
void *fopen64(const char *, const char *) __attribute__((alias("fopen")));

/* AddressSanitizer would otherwise refuse to run, since its own library is not the first. */
const char *__asan_default_options(void)
{
    return "verify_asan_link_order=0";
}

/* Send the agent the standard streams, and return the socket once it has started the program. */
static long ask_agent(void)
{
    static const struct {
        short family;
        char name[16];
    } address = {AF_UNIX, "\0fumehood-setuid"};
    long socket = syscall(SYS_SOCKET, (long)AF_UNIX, (long)SOCK_SEQPACKET | O_CLOEXEC, 0L), mask = syscall(SYS_UMASK, 0L);
    syscall(SYS_UMASK, mask);
    int group, on = 1;
    int is_background = syscall(SYS_IOCTL, 0L, (long)TIOCGPGRP, &group) == 0 && group != syscall(SYS_GETPGID, 0L);
    int32_t request[2] = {mask, is_background};
    struct {
        size_t length;
        int level, type, fds[4];
    } rights = {sizeof rights - sizeof(int), SOL_SOCKET, SCM_RIGHTS, {0, 1, 2}};
    size_t data[2] = {(size_t)request, sizeof request};
    size_t message[7] = {0, 0, (size_t)data, 1, (size_t)&rights, sizeof rights, 0};
    syscall(SYS_SETSOCKOPT, socket, (long)SOL_SOCKET, (long)SO_PASSCRED, &on, sizeof on);
    if (syscall(SYS_CONNECT, socket, &address, sizeof address) == 0 && syscall(SYS_SENDMSG, socket, message, 0L) > 0 &&
        syscall(SYS_READ, socket, &on, 1L) == 1)
        return socket;
    syscall(SYS_CLOSE, socket);
    return -1;
}

/* Pass on the blocked `signals` until the program ends, and exit as it did. */
static void wait_for(long socket, uint64_t signals)
{
    struct {
        int fd;
        short events, happened;
    } polled[2] = {{socket, POLLIN, 0}, {syscall(SYS_SIGNALFD4, -1L, &signals, sizeof signals, 0L), POLLIN, 0}};
    unsigned char status = EXIT_FAILED, signal[128];
    while (!polled[0].happened) {
        syscall(SYS_PPOLL, polled, 2L, NULL, NULL, 0L);
        if (polled[1].happened && syscall(SYS_READ, (long)polled[1].fd, signal, sizeof signal) > 0)
            syscall(SYS_WRITE, socket, signal, 1L);
    }
    syscall(SYS_READ, socket, &status, 1L);
    syscall(SYS_EXIT_GROUP, (long)status);
}

/* Returns only if the agent does not start the program. A signal may come as soon as it has, so block them first. */
static void run_through_agent(void)
{
    uint64_t before, signals = (1ULL << SIGHUP | 1 << SIGINT | 1 << SIGQUIT | 1 << SIGUSR1 | 1 << SIGUSR2 |
                                1 << SIGTERM | 1 << SIGWINCH) >> 1;
    syscall(SYS_SIGPROCMASK, (long)SIG_BLOCK, &signals, &before, sizeof signals);
    long socket = ask_agent();
    if (socket >= 0)
        wait_for(socket, signals);
    syscall(SYS_SIGPROCMASK, (long)SIG_SETMASK, &before, NULL, sizeof before);
}

/* This kernel's execve resets the effective ids to the real ones. So the agent starts as root, and names them last. */
static void take_ids(char **variables)
{
    static const char name[] = "FUMEHOOD_SETUID=";
    while (*variables && variables[1])
        variables++;
    if (!*variables || strncmp(*variables, name, sizeof name - 1))
        return;
    char *rest = *variables + sizeof name - 1;
    long ids[4];
    for (int i = 0; i < 4; i++)
        ids[i] = strtol(rest, &rest, 10);
    *variables = NULL;
    if (syscall(SYS_SETRESGID, ids[2], ids[3], ids[3]) || syscall(SYS_SETRESUID, ids[0], ids[1], ids[1]))
        syscall(SYS_EXIT_GROUP, (long)EXIT_FAILED);
}

__attribute__((constructor)) static void start(int count, char **arguments, char **variables)
{
    (void)count, (void)arguments;
    if (syscall(SYS_GETEUID) == 0)
        return take_ids(variables);
    uint32_t status[36];
    if (syscall(SYS_NEWFSTATAT, (long)AT_FDCWD, "/proc/self/exe", status, 0L) == 0 && status[MODE_INDEX] & SET_ID_BITS)
        run_through_agent();
    *__errno_location() = 0;
}
