/* Opens the ports, looks after them, and runs the loop that serves them. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "ports.h"

#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/rtnetlink.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define BLOCK_BYTES 65536
#define REBIND_MS 200
#define AUDIT_MS 100
#define IDLE_AUDIT_MS 1000
#define BUSY_ROUNDS 256

struct ports *ports_new(struct engine *engine, uint32_t cpu_port, int cpu_fd)
{
    struct ports *ports = calloc(1, sizeof *ports);
    if (ports) {
        ports->engine = engine;
        ports->cpu_port = cpu_port;
        ports->cpu_fd = cpu_fd;
        ports->stop_fd = eventfd(0, EFD_CLOEXEC);
        /* Without this news, only the count of frames sent to a dead link would suffer. */
        struct sockaddr_nl links = {.nl_family = AF_NETLINK, .nl_groups = RTMGRP_LINK};
        ports->link_news_fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
        (void)!bind(ports->link_news_fd, (struct sockaddr *)&links, sizeof links);
    }
    return ports;
}

void ports_lose(struct ports *ports, uint32_t number, enum cause cause, uint32_t frames)
{
    if (number <= DROP_PORT)
        __atomic_fetch_add(&ports->losses[number][cause], frames, __ATOMIC_RELAXED);
}

void ports_losses(struct ports *ports, uint32_t number, uint64_t *counts)
{
    for (unsigned cause = 0; number <= DROP_PORT && cause < CAUSES; cause++)
        counts[cause] = __atomic_load_n(&ports->losses[number][cause], __ATOMIC_RELAXED);
}

bool has_carrier(struct port *port)
{
    struct ifreq request = {0};
    memcpy(request.ifr_name, port->name, IF_NAMESIZE);
    return !ioctl(port->send_fd, SIOCGIFFLAGS, &request) && request.ifr_flags & IFF_RUNNING;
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

/* Each frame in the ring follows a `struct offload`, which later makes room for its VLAN tag. */
static bool open_ring(struct port *port)
{
    struct tpacket_req ring = {BLOCK_BYTES, SLOTS * SLOT_BYTES / BLOCK_BYTES, SLOT_BYTES, SLOTS};
    port->ring = MAP_FAILED;
    port->fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (port->fd < 0 || set_option(port->fd, SOL_PACKET, PACKET_VERSION, TPACKET_V2) ||
        set_option(port->fd, SOL_PACKET, PACKET_VNET_HDR, 1) ||
        set_option(port->fd, SOL_PACKET, PACKET_COPY_THRESH, 1) ||
        set_option(port->fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1) ||
        setsockopt(port->fd, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring))
        return false;
    /* Larger buffers are a help, and no need. */
    if (set_option(port->fd, SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20))
        set_option(port->fd, SOL_SOCKET, SO_RCVBUF, 4 << 20);
    port->ring = mmap(NULL, SLOTS * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, port->fd, 0);
    return port->ring != MAP_FAILED;
}

static void close_ring(struct port *port)
{
    if (port->ring != MAP_FAILED)
        munmap(port->ring, SLOTS * SLOT_BYTES);
    close(port->fd);
}

/* Returns 0, or an errno. */
int ports_add(struct ports *ports, uint32_t number, const char *name)
{
    if (strlen(name) >= IF_NAMESIZE || !if_nametoindex(name))
        return ENODEV;
    struct port *port = &ports->all[ports->count++];
    *port = (struct port){.number = number, .fd = -1, .ring = MAP_FAILED};
    strcpy(port->name, name);
    port->send_fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (port->send_fd < 0 || !open_ring(port) || bind_port(port))
        return errno;
    if (set_option(port->send_fd, SOL_SOCKET, SO_SNDBUFFORCE, 4 << 20))
        set_option(port->send_fd, SOL_SOCKET, SO_SNDBUF, 4 << 20);
    port->no_carrier = !has_carrier(port);
    ports->by_number[number] = port;
    return 0;
}

/* Returns what the kernel has put into the ring, and has dropped, since the last call. */
static struct tpacket_stats ring_counts(struct port *port)
{
    struct tpacket_stats counts = {0};
    socklen_t size = sizeof counts;
    getsockopt(port->fd, SOL_PACKET, PACKET_STATISTICS, &counts, &size);
    counts.tp_packets -= counts.tp_drops;
    return counts;
}

static void renew_ring(struct ports *ports, struct port *port)
{
    struct port fresh = {0};
    if (!open_ring(&fresh)) {
        close_ring(&fresh);
        return;
    }
    for (unsigned round = 0; round < SLOTS && serve_port(ports, port); round++)
        continue;
    ports_lose(ports, port->number, BAD_OFFLOAD, ring_counts(port).tp_drops);
    struct port old = {.fd = port->fd, .ring = port->ring};
    port->fd = fresh.fd;
    port->ring = fresh.ring;
    port->next_slot = port->slots_read = port->backlog = 0;
    port->lost = bind_port(port);
    close_ring(&old);
}

/* Counts what the kernel dropped. If the ring cannot have been full, that was a frame whose
 * offload the kernel has no words for, such as SCTP segmentation. Some kernels then never give up
 * its slot, and drop all that follows, so the port gets a new ring. */
static void audit_ring(struct ports *ports, struct port *port)
{
    struct tpacket_stats counts = ring_counts(port);
    uint32_t most = port->backlog + counts.tp_packets;
    port->backlog = most - port->slots_read;
    port->slots_read = 0;
    if (counts.tp_drops) {
        ports_lose(ports, port->number, most < SLOTS ? BAD_OFFLOAD : RING_FULL, counts.tp_drops);
        if (most < SLOTS)
            renew_ring(ports, port);
    }
}

static void hear_link_news(struct ports *ports)
{
    char ignored;
    while (recv(ports->link_news_fd, &ignored, 1, MSG_DONTWAIT) > 0)
        continue;
    for (struct port *port = ports->all; port < ports->all + ports->count; port++)
        __atomic_store_n(&port->no_carrier, !has_carrier(port), __ATOMIC_RELAXED);
}

/* Waits for frames, if `idle`, and looks after the ports. Returns false once told to stop. */
static bool wait_for_frames(struct ports *ports, bool idle)
{
    struct pollfd fds[DROP_PORT + 2], *rings = fds + 2;
    fds[0] = (struct pollfd){.fd = ports->stop_fd, .events = POLLIN};
    fds[1] = (struct pollfd){.fd = ports->link_news_fd, .events = POLLIN};
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    int64_t now = (int64_t)time.tv_sec * 1000 + time.tv_nsec / 1000000;
    bool rebind = now - ports->rebound_at >= REBIND_MS, audit = now - ports->audited_at >= AUDIT_MS;
    bool any_lost = false, any_read = false;
    for (uint32_t i = 0; i < ports->count; i++) {
        struct port *port = &ports->all[i];
        if (port->lost && rebind) {
            port->lost = bind_port(port) || had_error(port->fd);
            ports->rebound_at = now;
        }
        any_read |= port->slots_read != 0;
        if (audit) {
            audit_ring(ports, port);
            ports->audited_at = now;
        }
        any_lost |= port->lost;
        rings[i] = (struct pollfd){.fd = port->fd, .events = POLLIN};
    }
    int patience = any_read ? AUDIT_MS : any_lost ? REBIND_MS : IDLE_AUDIT_MS;
    poll(fds, ports->count + 2, idle ? patience : 0);
    for (uint32_t i = 0; i < ports->count; i++)
        if (rings[i].revents & POLLERR && had_error(ports->all[i].fd))
            ports->all[i].lost = true;
    if (fds[1].revents)
        hear_link_news(ports);
    return !fds[0].revents;
}

void ports_run(struct ports *ports)
{
    bool busy;
    do {
        busy = true;
        for (unsigned round = 0; busy && round < BUSY_ROUNDS; round++) {
            busy = false;
            for (uint32_t i = 0; i < ports->count; i++)
                busy |= serve_port(ports, &ports->all[i]);
        }
    } while (wait_for_frames(ports, !busy));
}

void ports_stop(struct ports *ports)
{
    eventfd_write(ports->stop_fd, 1);
}

void ports_free(struct ports *ports)
{
    for (uint32_t i = 0; i < ports->count; i++) {
        close_ring(&ports->all[i]);
        close(ports->all[i].send_fd);
    }
    close(ports->stop_fd);
    close(ports->link_news_fd);
    free(ports->segments.data);
    free(ports->out.data);
    free(ports);
}
