/* One program for every backend: it is built both for Linux and for WASI. Its first argument says what to do. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

extern char **environ;

static void copy(FILE *from) {
    static char buffer[65536];
    for (size_t size; (size = fread(buffer, 1, sizeof buffer, from));) fwrite(buffer, 1, size, stdout);
}

static void list(char **strings) {
    for (; *strings; strings++) printf("%s%c", *strings, 0);
}

static int hold(long mebibytes) {
    for (long held = 0; held < mebibytes; held += 8) {
        char *volatile block = malloc(8 << 20);
        if (!block) abort();
        memset(block, 'm', 8 << 20);
    }
    return 0;
}

int main(int argc, char **argv) {
    const char *verb = argv[1];
    long number = argc > 2 ? atol(argv[2]) : 0;
#define IS(name) (strcmp(verb, name) == 0)
    if (IS("arguments")) list(argv + 2);
    if (IS("environment")) list(environ);
    if (IS("cat")) copy(stdin);
    if (IS("head")) putchar(getchar());
    if (IS("abort")) abort();
    if (IS("hold")) return hold(number);
    if (IS("time")) printf("%lld", (long long)time(NULL));
    if (IS("exit")) {
        fwrite("a\377\0b", 1, 4, stdout);
        fputs("\376", stderr);
        return number;
    }
    if (IS("drip"))
        for (const char *byte = argv[2]; *byte; byte++, usleep(50000)) write(1, byte, 1);
    if (IS("count")) {
        for (long line = 1; line <= number; line++) printf("%ld\n", line);
        fputs("FIN", stdout);
    }
    if (IS("zeros"))
        while (number--) putchar(0);
    if (IS("sleep") || IS("spin")) {
        write(1, "step 1\n", 7);
        if (IS("sleep")) sleep(number);
        for (volatile int spinning = IS("spin"); spinning;) continue;
    }
    if (IS("random")) {
        unsigned long long value;
        getentropy(&value, sizeof value);
        printf("%llx", value);
    }
    if (IS("read") || IS("write"))
        for (char **name = argv + 2; *name; name++) {
            FILE *file = fopen(*name, IS("read") ? "r" : "w");
            if (file) copy(file);
            else printf("[%s]", errno == ENOENT ? "absent" : "refused");
        }
    return 0;
}
