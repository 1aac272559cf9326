/* From a port's ring to the program, which sees each frame as it would be on a wire. */
#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <string.h>
#include <sys/socket.h>

#include "ports.h"

#define TAG_BYTES 4
#define MACS_BYTES 12

static struct tpacket2_hdr *slot_at(struct port *port, uint32_t ahead)
{
    return (void *)(port->ring + (size_t)((port->next_slot + ahead) % SLOTS) * SLOT_BYTES);
}

/* Returns the length of the frame that it has put into `ports->large`, behind its offload. */
static uint32_t read_large(struct ports *ports, struct port *port)
{
    size_t header = port->share == ONLY_SCTP ? 0 : sizeof(struct offload);
    size_t room = header + MAX_FRAME - TAG_BYTES;
    uint8_t *to = ports->large + sizeof(struct offload) - header;
    ssize_t received = recv(port->fd, to, room, MSG_DONTWAIT);
    if (received < 0 && errno == ENETDOWN) { /* That was an old error, and not the frame. */
        port->lost = true;
        received = recv(port->fd, to, room, MSG_DONTWAIT);
    }
    received -= (ssize_t)header;
    return received < 0 ? 0 : (uint32_t)received;
}

/* Returns whether the slot has a frame. That is finished, unless `offload` says to cut it up. */
static bool read_slot(struct ports *ports, struct port *port, struct tpacket2_hdr *slot,
                      struct arrival *arrival, struct offload *offload)
{
    uint8_t *frame = (uint8_t *)slot + slot->tp_mac;
    uint32_t length = slot->tp_snaplen;
    if (slot->tp_status & TP_STATUS_COPY) {
        frame = ports->large + sizeof *offload;
        length = read_large(ports, port);
    }
    if (length != slot->tp_len) { /* If it is not too long, the socket had no room for it. */
        bool too_long = slot->tp_len > MAX_FRAME - TAG_BYTES;
        ports_lose(ports, port->number, too_long ? TOO_LONG_TO_RECEIVE : RING_FULL, 1);
        return false;
    }
    if (port->share != ONLY_SCTP)
        memcpy(offload, frame - sizeof *offload, sizeof *offload);
    else if (slot->tp_status & TP_STATUS_CSUMNOTREADY)
        *offload = (struct offload){.kind = SCTP_PACKETS, .segment_size = port->mtu};
    else
        *offload = (struct offload){.kind = WHOLE};
    /* The kernel takes a VLAN tag out of the frame. The program has to see it. */
    if (slot->tp_status & TP_STATUS_VLAN_VALID && length >= MACS_BYTES) {
        bool has_type = slot->tp_status & TP_STATUS_VLAN_TPID_VALID;
        uint16_t type = has_type ? slot->tp_vlan_tpid : ETH_P_8021Q;
        uint16_t tag[] = {htons(type), htons(slot->tp_vlan_tci)};
        frame = memmove(frame - TAG_BYTES, frame, MACS_BYTES);
        memcpy(frame + MACS_BYTES, tag, TAG_BYTES);
        length += TAG_BYTES;
        offload->sum_start += TAG_BYTES;
    }
    if (offload->flags & NEEDS_SUM && offload->kind == WHOLE &&
        !finish_checksum(frame, length, offload)) {
        ports_lose(ports, port->number, BAD_OFFLOAD, 1);
        return false;
    }
    *arrival = (struct arrival){frame, length, port->number};
    return true;
}

static void forward(struct ports *ports, const struct arrival *arrivals, uint32_t count)
{
    if (!count)
        return;
    if (!engine_run(ports->engine, ports->lane, &ports->out, arrivals, count))
        ports_lose(ports, arrivals->port, NO_PIPELINE, count);
    send_batch(ports, &ports->out, arrivals->port);
    engine_end_burst(ports->engine, ports->lane);
}

static void run_segments(struct ports *ports, struct arrival large, const struct offload *offload)
{
    struct batch *segments = &ports->segments;
    for (uint32_t first = 0, total = 1; first < total; first += BURST) {
        struct arrival arrivals[BURST];
        uint32_t count = 0;
        segments->used = 0;
        if (!(total = cut_into_segments(large.frame, large.length, offload, first, segments))) {
            ports_lose(ports, large.port, BAD_OFFLOAD, 1);
            return;
        }
        for (size_t at = 0; at < segments->used; count++) {
            struct record *record = (struct record *)(segments->data + at);
            arrivals[count] = (struct arrival){(uint8_t *)(record + 1), record->length, large.port};
            at += record_size(record->length);
        }
        forward(ports, arrivals, count);
    }
}

/* A burst ends with a frame that is in `ports->large`, or that has to be cut up. */
bool serve_port(struct ports *ports, struct port *port)
{
    struct arrival arrivals[BURST];
    struct offload offload;
    uint32_t slots = 0, count = 0;
    bool uncut = false;
    for (uint32_t status = 0; slots < BURST && !uncut && !(status & TP_STATUS_COPY); slots++) {
        struct tpacket2_hdr *slot = slot_at(port, slots);
        status = __atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE);
        if (!(status & TP_STATUS_USER))
            break;
        /* Another CPU wrote these. Asked for now, they all travel at the same time. */
        __builtin_prefetch(slot_at(port, slots + 4));
        for (unsigned offset = 64; offset <= 192; offset += 64)
            __builtin_prefetch((uint8_t *)slot + offset);
        if (read_slot(ports, port, slot, &arrivals[count], &offload)) {
            uncut = offload.kind != WHOLE;
            count += !uncut;
        }
    }
    if (!slots)
        return false;
    forward(ports, arrivals, count);
    if (uncut)
        run_segments(ports, arrivals[count], &offload);
    for (uint32_t i = 0; i < slots; i++)
        __atomic_store_n(&slot_at(port, i)->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    port->next_slot = (port->next_slot + slots) % SLOTS;
    port->slots_read += slots;
    ports->recent_frames += slots;
    return true;
}
