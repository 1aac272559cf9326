/* Sends the frames in a file, round and round, and prints how many it sent.
 *
 * usage: traffic INTERFACE FILE FRAME_BYTES SECONDS FRAMES_A_SECOND   (0 for as fast as it can)
 */
#define _GNU_SOURCE
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define BURST 64

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
    static char frames[1 << 22];
    if (argc != 6)
        return 2;
    FILE *file = fopen(argv[2], "rb");
    size_t size = strtoul(argv[3], NULL, 10);
    size_t count = file && size ? fread(frames, size, sizeof frames / size, file) : 0;
    double seconds = atof(argv[4]), rate = atof(argv[5]);
    struct sockaddr_ll to = {.sll_family = AF_PACKET, .sll_ifindex = (int)if_nametoindex(argv[1])};
    int fd = socket(AF_PACKET, SOCK_RAW, 0), yes = 1;
    if (!count || fd < 0 || bind(fd, (struct sockaddr *)&to, sizeof to) ||
        setsockopt(fd, SOL_PACKET, PACKET_QDISC_BYPASS, &yes, sizeof yes)) {
        perror("traffic");
        return 1;
    }

    struct mmsghdr messages[BURST];
    struct iovec parts[BURST];
    size_t sent = 0;
    for (double start = now(), elapsed = 0; elapsed < seconds; elapsed = now() - start) {
        if (rate && (double)sent > elapsed * rate) {
            usleep(200);
            continue;
        }
        for (size_t i = 0; i < BURST; i++) {
            parts[i] = (struct iovec){frames + (sent + i) % count * size, size};
            messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1}};
        }
        int done = sendmmsg(fd, messages, BURST, 0);
        sent += done > 0 ? (size_t)done : 0;
    }
    printf("%zu\n", sent);
    return 0;
}
