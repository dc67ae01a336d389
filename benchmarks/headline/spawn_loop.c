/* The floor for a command: starts /usr/bin/true several times, and prints the milliseconds that each took. */

#include <stdio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { TURNS = 6 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

int main(void) {
    double times[TURNS];
    for (int turn = 0; turn < TURNS; turn++) {
        double started = now();
        int status;
        pid_t child = vfork();
        if (child == 0) {
            execl("/usr/bin/true", "true", (char *)NULL);
            _exit(127);
        }
        if (child < 0 || waitpid(child, &status, 0) != child || status != 0)
            return 1;
        times[turn] = now() - started;
    }
    for (int turn = 1; turn < TURNS; turn++) /* The first turn only warms the caches. */
        printf("%f\n", times[turn]);
    return 0;
}
