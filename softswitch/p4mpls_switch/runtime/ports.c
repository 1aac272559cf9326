/* Ports on network interfaces: frames come through a ring shared with the kernel, and leave in
 * batches. One thread runs ports_run; punts reach the server through a socket. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "engine.h"

#define SLOT_BYTES 2048 /* A larger frame waits in the socket, and its slot says so. */
#define SLOTS 2048
#define BLOCK_BYTES 65536
#define TAG_BYTES 4
#define MACS_BYTES 12
#define REBIND_MS 200
#define BUSY_ROUNDS 256

struct port {
    char name[IF_NAMESIZE];
    int fd;
    /* A second socket that hears nothing. It has no error pending after its link was down. */
    int send_fd;
    uint8_t *ring;
    uint32_t number, next_slot;
    bool lost; /* Its interface is down or gone. */
};

struct ports {
    struct engine *engine;
    struct port all[DROP_PORT];
    struct port *by_number[DROP_PORT + 1];
    uint32_t count, cpu_port;
    int cpu_fd, stop_fd;
    struct batch out;
    uint8_t large[TAG_BYTES + MAX_FRAME];
};

struct ports *ports_new(struct engine *engine, uint32_t cpu_port, int cpu_fd)
{
    struct ports *ports = calloc(1, sizeof *ports);
    if (ports) {
        ports->engine = engine;
        ports->cpu_port = cpu_port;
        ports->cpu_fd = cpu_fd;
        ports->stop_fd = eventfd(0, EFD_CLOEXEC);
    }
    return ports;
}

static int set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value);
}

/* The kernel binds again by itself after down and up, but not to a new interface of that name. */
static int bind_port(struct port *port)
{
    int index = (int)if_nametoindex(port->name);
    struct sockaddr_ll at = {.sll_family = AF_PACKET, .sll_ifindex = index};
    struct packet_mreq all = {.mr_ifindex = at.sll_ifindex, .mr_type = PACKET_MR_PROMISC};
    if (!at.sll_ifindex || bind(port->send_fd, (struct sockaddr *)&at, sizeof at))
        return -1;
    at.sll_protocol = htons(ETH_P_ALL);
    if (bind(port->fd, (struct sockaddr *)&at, sizeof at))
        return -1;
    return setsockopt(port->fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &all, sizeof all);
}

static bool had_error(int fd)
{
    int error = 0;
    socklen_t size = sizeof error;
    return getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) || error;
}

/* Returns 0, or an errno. */
int ports_add(struct ports *ports, uint32_t number, const char *name)
{
    if (strlen(name) >= IF_NAMESIZE || !if_nametoindex(name))
        return ENODEV;
    struct port *port = &ports->all[ports->count++];
    *port = (struct port){.number = number, .ring = MAP_FAILED};
    strcpy(port->name, name);
    struct tpacket_req ring = {BLOCK_BYTES, SLOTS * SLOT_BYTES / BLOCK_BYTES, SLOT_BYTES, SLOTS};
    port->fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    port->send_fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (port->fd < 0 || port->send_fd < 0 ||
        set_option(port->fd, SOL_PACKET, PACKET_VERSION, TPACKET_V2) ||
        set_option(port->fd, SOL_PACKET, PACKET_RESERVE, TAG_BYTES) ||
        set_option(port->fd, SOL_PACKET, PACKET_COPY_THRESH, 1) ||
        set_option(port->fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1) ||
        setsockopt(port->fd, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring))
        return errno;
    /* Larger buffers are a help, and no need. */
    if (set_option(port->fd, SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20))
        set_option(port->fd, SOL_SOCKET, SO_RCVBUF, 4 << 20);
    if (set_option(port->send_fd, SOL_SOCKET, SO_SNDBUFFORCE, 4 << 20))
        set_option(port->send_fd, SOL_SOCKET, SO_SNDBUF, 4 << 20);
    port->ring = mmap(NULL, SLOTS * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, port->fd, 0);
    if (port->ring == MAP_FAILED || bind_port(port))
        return errno;
    ports->by_number[number] = port;
    return 0;
}

/* A frame that the interface refuses is lost, as on a wire, and the rest are still sent. */
static void send_all(int fd, struct mmsghdr *messages, unsigned count)
{
    for (unsigned sent = 0; sent < count;) {
        int done = sendmmsg(fd, messages + sent, count - sent, MSG_DONTWAIT | MSG_NOSIGNAL);
        sent += done > 0 ? (unsigned)done : 1;
    }
}

/* Sends each run of frames for one port in one call. Any thread may, with a batch of its own. */
void ports_send(struct ports *ports, struct batch *batch)
{
    struct mmsghdr messages[BURST];
    struct iovec parts[BURST];
    unsigned count = 0;
    int fd = -1;
    for (size_t at = 0; at < batch->used;) {
        struct record *record = (struct record *)(batch->data + at);
        struct port *port = record->port <= DROP_PORT ? ports->by_number[record->port] : NULL;
        int next = record->port == ports->cpu_port ? ports->cpu_fd : port ? port->send_fd : -1;
        at += record_size(record->length);
        if (next < 0)
            continue;
        if (next != fd || count == BURST) {
            send_all(fd, messages, count);
            fd = next;
            count = 0;
        }
        parts[count] = (struct iovec){record + 1, record->length};
        messages[count] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[count], .msg_iovlen = 1}};
        count++;
    }
    send_all(fd, messages, count);
    batch->used = 0;
}

/* Returns whether the slot has a whole frame. A large one is in `ports->large`. */
static bool read_slot(struct ports *ports, struct port *port, struct tpacket2_hdr *slot,
                      struct arrival *arrival)
{
    uint8_t *frame = (uint8_t *)slot + slot->tp_mac;
    uint32_t length = slot->tp_snaplen;
    if (slot->tp_status & TP_STATUS_COPY) {
        frame = ports->large + TAG_BYTES;
        ssize_t received = recv(port->fd, frame, MAX_FRAME - TAG_BYTES, MSG_DONTWAIT);
        if (received < 0 && errno == ENETDOWN) { /* That was an old error, and not the frame. */
            port->lost = true;
            received = recv(port->fd, frame, MAX_FRAME - TAG_BYTES, MSG_DONTWAIT);
        }
        length = received < 0 ? 0 : (uint32_t)received;
    }
    if (length != slot->tp_len)
        return false;
    /* The kernel takes a VLAN tag out of the frame. The program has to see it. */
    if (slot->tp_status & TP_STATUS_VLAN_VALID && length >= MACS_BYTES) {
        bool has_type = slot->tp_status & TP_STATUS_VLAN_TPID_VALID;
        uint16_t type = has_type ? slot->tp_vlan_tpid : ETH_P_8021Q;
        uint16_t tag[] = {htons(type), htons(slot->tp_vlan_tci)};
        frame = memmove(frame - TAG_BYTES, frame, MACS_BYTES);
        memcpy(frame + MACS_BYTES, tag, TAG_BYTES);
        length += TAG_BYTES;
    }
    *arrival = (struct arrival){frame, length, port->number};
    return true;
}

static struct tpacket2_hdr *slot_at(struct port *port, uint32_t ahead)
{
    return (void *)(port->ring + (size_t)((port->next_slot + ahead) % SLOTS) * SLOT_BYTES);
}

static bool serve_port(struct ports *ports, struct port *port)
{
    struct arrival arrivals[BURST];
    uint32_t slots = 0, count = 0;
    for (uint32_t status = 0; slots < BURST && !(status & TP_STATUS_COPY); slots++) {
        struct tpacket2_hdr *slot = slot_at(port, slots);
        status = __atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE);
        if (!(status & TP_STATUS_USER))
            break;
        /* Another CPU wrote these. Asked for now, they all travel at the same time. */
        __builtin_prefetch(slot_at(port, slots + 4));
        for (unsigned offset = 64; offset <= 192; offset += 64)
            __builtin_prefetch((uint8_t *)slot + offset);
        count += read_slot(ports, port, slot, &arrivals[count]);
    }
    if (!slots)
        return false;
    pthread_mutex_lock(&ports->engine->lock);
    if (ports->engine->program)
        ports->engine->program(ports->engine, &ports->out, arrivals, count);
    pthread_mutex_unlock(&ports->engine->lock);
    for (uint32_t i = 0; i < slots; i++)
        __atomic_store_n(&slot_at(port, i)->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    port->next_slot = (port->next_slot + slots) % SLOTS;
    ports_send(ports, &ports->out);
    return true;
}

/* Waits for frames, if `idle`, and looks after lost ports. Returns false once told to stop. */
static bool wait_for_frames(struct ports *ports, bool idle, int64_t *rebound_at)
{
    struct pollfd fds[DROP_PORT + 1];
    fds[0] = (struct pollfd){.fd = ports->stop_fd, .events = POLLIN};
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    int64_t now = (int64_t)time.tv_sec * 1000 + time.tv_nsec / 1000000;
    bool any_lost = false, rebind = now - *rebound_at >= REBIND_MS;
    for (uint32_t i = 0; i < ports->count; i++) {
        struct port *port = &ports->all[i];
        if (port->lost && rebind) {
            port->lost = bind_port(port) || had_error(port->fd);
            *rebound_at = now;
        }
        any_lost |= port->lost;
        fds[i + 1] = (struct pollfd){.fd = port->fd, .events = POLLIN};
    }
    poll(fds, ports->count + 1, !idle ? 0 : any_lost ? REBIND_MS : -1);
    for (uint32_t i = 0; i < ports->count; i++)
        if (fds[i + 1].revents & POLLERR && had_error(ports->all[i].fd))
            ports->all[i].lost = true;
    return !fds[0].revents;
}

void ports_run(struct ports *ports)
{
    int64_t rebound_at = 0;
    bool busy;
    do {
        busy = true;
        for (unsigned round = 0; busy && round < BUSY_ROUNDS; round++) {
            busy = false;
            for (uint32_t i = 0; i < ports->count; i++)
                busy |= serve_port(ports, &ports->all[i]);
        }
    } while (wait_for_frames(ports, !busy, &rebound_at));
}

void ports_stop(struct ports *ports)
{
    eventfd_write(ports->stop_fd, 1);
}

void ports_free(struct ports *ports)
{
    for (uint32_t i = 0; i < ports->count; i++) {
        if (ports->all[i].ring != MAP_FAILED)
            munmap(ports->all[i].ring, SLOTS * SLOT_BYTES);
        close(ports->all[i].fd);
        close(ports->all[i].send_fd);
    }
    close(ports->stop_fd);
    free(ports->out.data);
    free(ports);
}
