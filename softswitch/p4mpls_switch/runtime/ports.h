/* Ports on network interfaces: frames come through a ring shared with the kernel, and leave in
 * batches. Each thread has a `struct ports` of its own, with rings that get its share of the
 * flows, and runs ports_run. Punts reach the server through a socket. */
#ifndef PORTS_H
#define PORTS_H

#include <net/if.h>
#include <sys/socket.h>

#include "engine.h"
#include "offloads.h"

#define SLOT_BYTES 2048 /* A larger frame waits in the socket, and its slot says so. */
#define SLOTS 2048
#define BUFFER_BYTES (4 << 20) /* For a socket. That much is a help, and no need. */
#define MAX_RINGS (2 * DROP_PORT)

/* Why a frame was lost outside the pipeline. losses.py names these, in the same order. */
enum cause {
    RING_FULL,
    TOO_LONG_TO_RECEIVE,
    BAD_OFFLOAD,
    NO_PIPELINE,
    NO_SUCH_PORT,
    PUNT_QUEUE_FULL,
    PUNT_NOT_TAKEN,
    TOO_LONG_TO_SEND,
    LINK_DOWN,
    SEND_FAILED,
    CAUSES
};

/* Which frames a ring gets. The kernel cannot describe SCTP's segmentation, and drops such a frame
 * from a ring that asks for descriptions. A second ring costs every frame some time, though, so a
 * port gets one for SCTP only once that has happened. */
enum share { ALL_FRAMES, ALL_BUT_SCTP, ONLY_SCTP };

struct port {
    char name[IF_NAMESIZE];
    int fd;
    /* A second socket that hears nothing. It has no error pending after its link was down. */
    int send_fd;
    uint8_t *ring;
    enum share share;
    uint32_t number, next_slot;
    uint16_t mtu;
    /* Slots that were read since the last audit, and those that were waiting at that time. */
    uint32_t slots_read, backlog;
    bool lost; /* Its interface is down or gone. */
    bool no_carrier;
    bool merges; /* It sends TCP in large frames, so each of its frames follows a `struct offload`. */
};

struct ports {
    struct engine *engine;
    struct lane *lane;
    uint32_t thread, threads;
    struct port all[MAX_RINGS]; /* A port with two rings is here twice. */
    struct port *by_number[DROP_PORT + 1];
    uint32_t count, cpu_port;
    int cpu_fd, stop_fd, link_news_fd;
    int64_t rebound_at, audited_at;
    int64_t recent_frames, counted_since;
    bool is_streaming;
    struct batch segments, out;
    uint64_t losses[DROP_PORT + 1][CAUSES];
    uint8_t large[sizeof(struct offload) + MAX_FRAME];
};

/* Any thread may count losses, and send a batch of its own. */
void ports_lose(struct ports *ports, uint32_t number, enum cause cause, uint32_t frames);
void send_batch(struct ports *ports, struct batch *batch, uint32_t came_by);

/* Forwards one burst from the port's ring. Returns whether there was any. */
bool serve_port(struct ports *ports, struct port *port);
bool has_carrier(struct port *port);

int filter_ring(const struct ports *ports, const struct port *port);
bool open_ring(const struct ports *ports, struct port *port);
void close_ring(struct port *port);
int bind_port(struct port *port);
void audit_ring(struct ports *ports, struct port *port);

static inline int set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value);
}

#endif
