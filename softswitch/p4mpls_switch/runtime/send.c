/* From the program's output to the interfaces, and to the server. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <sys/socket.h>

#include "merge.h"
#include "ports.h"

static enum cause cause_of(int error)
{
    if (error == ENETDOWN || error == ENXIO || error == ENODEV)
        return LINK_DOWN;
    return error == EMSGSIZE ? TOO_LONG_TO_SEND : SEND_FAILED;
}

/* A frame that the interface refuses is lost, as on a wire, and the rest are still sent. Without a
 * carrier, the kernel drops frames and may yet report success. */
static void send_frames(struct ports *ports, struct port *port, struct mmsghdr *messages,
                        unsigned count)
{
    bool is_dead = __atomic_load_n(&port->no_carrier, __ATOMIC_RELAXED) && !has_carrier(port);
    for (unsigned sent = 0; sent < count;) {
        int done = sendmmsg(port->send_fd, messages + sent, count - sent, MSG_DONTWAIT);
        unsigned end = sent + (done > 0 ? (unsigned)done : 1);
        for (unsigned i = sent; (is_dead || done <= 0) && i < end; i++) {
            uint32_t frames = (uint32_t)messages[i].msg_hdr.msg_iovlen - port->merges;
            ports_lose(ports, port->number, is_dead ? LINK_DOWN : cause_of(errno), frames);
        }
        sent = end;
    }
}

/* Each message has a part that begins with its offload, and then one part for each frame. */
static void send_merged(struct ports *ports, struct port *port, const struct iovec *frames,
                        unsigned count)
{
    struct mmsghdr messages[BURST];
    struct merged heads[BURST];
    struct iovec parts[2 * BURST], *part = parts;
    uint32_t made = 0, mtu = __atomic_load_n(&port->mtu, __ATOMIC_RELAXED);
    for (uint32_t at = 0; at < count; made++) {
        struct merged *head = &heads[made];
        head->offload = (struct offload){.kind = WHOLE};
        uint32_t taken = merge_segments(frames + at, count - at, mtu, head);
        size_t shared = head->offload.header_hint;
        messages[made].msg_hdr = (struct msghdr){.msg_iov = part, .msg_iovlen = 1 + taken};
        *part++ = (struct iovec){head, sizeof head->offload + shared};
        for (; taken--; at++)
            *part++ = (struct iovec){(uint8_t *)frames[at].iov_base + shared,
                                     frames[at].iov_len - shared};
    }
    send_frames(ports, port, messages, made);
}

/* Each punt begins with the port that it came by, so that the server can count its loss too. */
static void send_punts(struct ports *ports, uint32_t came_by, struct mmsghdr *messages,
                       unsigned count)
{
    struct iovec parts[BURST][2];
    for (unsigned i = 0; i < count; i++) {
        parts[i][0] = (struct iovec){&came_by, sizeof came_by};
        parts[i][1] = *messages[i].msg_hdr.msg_iov;
        messages[i].msg_hdr = (struct msghdr){.msg_iov = parts[i], .msg_iovlen = 2};
    }
    int done = sendmmsg(ports->cpu_fd, messages, count, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (done < (int)count)
        ports_lose(ports, came_by, PUNT_QUEUE_FULL, count - (done > 0 ? (unsigned)done : 0));
}

/* Sends each run of frames for one port in one call. */
void send_batch(struct ports *ports, struct batch *batch, uint32_t came_by)
{
    for (size_t at = 0; at < batch->used;) {
        struct mmsghdr messages[BURST];
        struct iovec parts[BURST];
        uint32_t count = 0, to = ((struct record *)(batch->data + at))->port;
        for (; count < BURST && at < batch->used; count++) {
            struct record *record = (struct record *)(batch->data + at);
            if (record->port != to)
                break;
            parts[count] = (struct iovec){record + 1, record->length};
            messages[count].msg_hdr = (struct msghdr){.msg_iov = &parts[count], .msg_iovlen = 1};
            at += record_size(record->length);
        }
        struct port *port = to <= DROP_PORT ? ports->by_number[to] : NULL;
        if (to == ports->cpu_port)
            send_punts(ports, came_by, messages, count);
        else if (!port)
            ports_lose(ports, came_by, NO_SUCH_PORT, count);
        else if (port->merges)
            send_merged(ports, port, parts, count);
        else
            send_frames(ports, port, messages, count);
    }
    batch->used = 0;
}

/* For what the program made of a packet-out. */
void ports_send(struct ports *ports, struct batch *batch)
{
    send_batch(ports, batch, ports->cpu_port);
}
