/* The sandbox's end of the plain socket. Usage: socket_end FILE SIZE [listen SOCKET | open DEVICE]
 *
 * The connection is standard input, unless it is named. Each byte that arrives is an order: `w` writes the next SIZE
 * bytes to FILE, `r` sends FILE, and `d` deletes it. One byte is sent when an order is done, and one at the start.
 */

#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static char buffer[256 << 10];

static long checked(long result) {
    if (result < 0)
        err(1, NULL);
    return result;
}

static void copy(int source, int target, long left) {
    while (left) {
        long size = left < (long)sizeof buffer ? left : (long)sizeof buffer;
        for (long done = 0, count; done < size; done += count)
            if (!(count = checked(read(source, buffer + done, size - done))))
                errx(1, "the input ended early");
        for (long done = 0; done < size;)
            done += checked(write(target, buffer + done, size - done));
        left -= size;
    }
}

static int accept_at(const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int listener = checked(socket(AF_UNIX, SOCK_STREAM, 0));
    strncpy(address.sun_path, path, sizeof address.sun_path - 1);
    checked(bind(listener, (struct sockaddr *)&address, sizeof address));
    checked(listen(listener, 1));
    return checked(accept(listener, NULL, NULL));
}

int main(int count, char **words) {
    int host = count < 5 ? 0 : strcmp(words[3], "listen") ? checked(open(words[4], O_RDWR)) : accept_at(words[4]);
    char order;
    while (write(host, ".", 1) == 1 && read(host, &order, 1) == 1) {
        if (order == 'd') {
            unlink(words[1]);
            continue;
        }
        int file = checked(open(words[1], order == 'w' ? O_WRONLY | O_CREAT | O_EXCL : O_RDONLY, 0644));
        copy(order == 'w' ? host : file, order == 'w' ? file : host, atol(words[2]));
        close(file);
    }
    return 0;
}
