/* Copies frames between two interfaces, and does nothing else.
 *
 * usage: bare ring|mmsg INTERFACE INTERFACE
 *
 * `ring` is the built-in switch's own I/O, with no pipeline. `mmsg` is recvmmsg and sendmmsg.
 */
#define _GNU_SOURCE
#include <stdio.h>

#include "engine.c"
#include "filter.c"
#include "lanes.c"
#include "merge.c"
#include "offloads.c"
#include "pool.c"
#include "ports.c"
#include "receive.c"
#include "rings.c"
#include "send.c"
#include "tables.c"

static void copy(struct engine *engine, struct batch *out, const struct arrival *arrivals,
                 uint32_t count)
{
    (void)engine;
    for (const struct arrival *each = arrivals; each < arrivals + count; each++) {
        uint8_t *to = batch_add(out, !each->port, each->length);
        if (to)
            memcpy(to, each->frame, each->length);
    }
}

static int by_ring(char **names)
{
    struct engine *engine = engine_new();
    struct ports *ports = engine ? ports_new(engine, DROP_PORT, -1) : NULL;
    if (!ports || ports_add(ports, 0, names[0]) || ports_add(ports, 1, names[1]))
        return 1;
    engine_start(engine, copy);
    ports_run(ports);
    return 0;
}

static int by_mmsg(char **names)
{
    static uint8_t frames[BURST][SLOT_BYTES];
    struct pollfd fds[2];
    for (int i = 0; i < 2; i++) {
        struct sockaddr_ll at = {.sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL)};
        at.sll_ifindex = (int)if_nametoindex(names[i]);
        fds[i] = (struct pollfd){.fd = socket(AF_PACKET, SOCK_RAW, 0), .events = POLLIN};
        set_option(fds[i].fd, SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20);
        if (set_option(fds[i].fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1) ||
            bind(fds[i].fd, (struct sockaddr *)&at, sizeof at))
            return 1;
    }
    while (poll(fds, 2, -1) > 0)
        for (int i = 0; i < 2; i++) {
            struct mmsghdr messages[BURST];
            struct iovec parts[BURST];
            for (int n = 0; n < BURST; n++) {
                parts[n] = (struct iovec){frames[n], SLOT_BYTES};
                messages[n] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[n], .msg_iovlen = 1}};
            }
            int got = fds[i].revents ? recvmmsg(fds[i].fd, messages, BURST, MSG_DONTWAIT, NULL) : 0;
            for (int n = 0; n < got; n++)
                parts[n].iov_len = messages[n].msg_len;
            for (int sent = 0, done; sent < got; sent += done > 0 ? done : 1)
                done = sendmmsg(fds[!i].fd, messages + sent, (unsigned)(got - sent), MSG_DONTWAIT);
        }
    return 1;
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return 2;
    if (strcmp(argv[1], "ring") ? by_mmsg(argv + 2) : by_ring(argv + 2))
        perror("bare");
    return 1;
}
