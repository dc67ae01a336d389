/* Prints all that a container runtime keeps of each file under a directory. It needs no shell. */
#define _GNU_SOURCE
#include <ftw.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

static void print_content(const char *path) {
    unsigned long hash = 5381;
    FILE *file = fopen(path, "rb");
    for (int byte; (byte = getc(file)) != EOF;) hash = hash * 33 + byte;
    fclose(file);
    printf(" content=%lx", hash);
}

static void print_xattrs(const char *path) {
    char names[1024], value[1024];
    for (ssize_t at = 0, end = llistxattr(path, names, sizeof names); at < end; at += strlen(names + at) + 1) {
        printf(" %s=", names + at);
        for (ssize_t i = 0, size = lgetxattr(path, names + at, value, sizeof value); i < size; i++)
            printf("%02hhx", value[i]);
    }
}

static int print(const char *path, const struct stat *status, int kind, struct FTW *place) {
    char target[4096] = "";
    printf("%s %o %u:%u time=%ld", path, status->st_mode, status->st_uid, status->st_gid, status->st_mtime);
    if (S_ISLNK(status->st_mode) && readlink(path, target, sizeof target - 1) > 0) printf(" target=%s", target);
    if (S_ISREG(status->st_mode)) {
        printf(" size=%ld names=%lu", status->st_size, status->st_nlink);
        print_content(path);
    }
    print_xattrs(path);
    return putchar('\n') == EOF;
}

int main(int count, char **arguments) {
    return count != 2 || chdir(arguments[1]) || nftw(".", print, 16, FTW_PHYS);
}
