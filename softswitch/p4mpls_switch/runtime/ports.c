/* Opens the ports, looks after them, and runs the loop that serves them. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "ports.h"

#include <errno.h>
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

#define REBIND_MS 200
#define AUDIT_MS 100
#define IDLE_AUDIT_MS 1000
#define BUSY_ROUNDS 256
#define NAP_US 100
#define RATE_WINDOW_US 2000
#define STREAM_GAP_US 20 /* Frames that come this close, on average, are a stream. */

struct ports *ports_new(struct engine *engine, uint32_t cpu_port, int cpu_fd)
{
    struct ports *ports = calloc(1, sizeof *ports);
    if (ports) {
        ports->engine = engine;
        ports->threads = 1;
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

/* Makes these the ports of one thread among several. Call it before ports_add. */
bool ports_share(struct ports *ports, uint32_t thread, uint32_t threads)
{
    ports->thread = thread;
    ports->threads = threads;
    return threads == 1 || (ports->lane = engine_add_lane(ports->engine));
}

void ports_lose(struct ports *ports, uint32_t number, enum cause cause, uint32_t frames)
{
    if (number <= DROP_PORT)
        __atomic_fetch_add(&ports->losses[number][cause], frames, __ATOMIC_RELAXED);
}

/* Adds to `counts`. */
void ports_losses(struct ports *ports, uint32_t number, uint64_t *counts)
{
    for (unsigned cause = 0; number <= DROP_PORT && cause < CAUSES; cause++)
        counts[cause] += __atomic_load_n(&ports->losses[number][cause], __ATOMIC_RELAXED);
}

bool has_carrier(struct port *port)
{
    struct ifreq request = {0};
    memcpy(request.ifr_name, port->name, IF_NAMESIZE);
    return !ioctl(port->send_fd, SIOCGIFFLAGS, &request) && request.ifr_flags & IFF_RUNNING;
}

static void look_at_link(struct port *port)
{
    struct ifreq request = {0};
    memcpy(request.ifr_name, port->name, IF_NAMESIZE);
    if (!ioctl(port->send_fd, SIOCGIFMTU, &request))
        __atomic_store_n(&port->mtu, request.ifr_mtu < UINT16_MAX ? request.ifr_mtu : UINT16_MAX,
                         __ATOMIC_RELAXED);
    __atomic_store_n(&port->no_carrier, !has_carrier(port), __ATOMIC_RELAXED);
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
    *port = (struct port){.number = number, .fd = -1, .ring = MAP_FAILED};
    strcpy(port->name, name);
    port->send_fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (port->send_fd < 0 || !open_ring(ports, port) || bind_port(port))
        return errno;
    if (set_option(port->send_fd, SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES))
        set_option(port->send_fd, SOL_SOCKET, SO_SNDBUF, BUFFER_BYTES);
    look_at_link(port);
    ports->by_number[number] = port;
    return 0;
}

/* For a port that has been added. Returns 0, or an errno. */
int ports_merge(struct ports *ports, uint32_t number)
{
    struct port *port = ports->by_number[number];
    port->merges = !set_option(port->send_fd, SOL_PACKET, PACKET_VNET_HDR, 1);
    return port->merges ? 0 : errno;
}

static void hear_link_news(struct ports *ports)
{
    char ignored;
    while (recv(ports->link_news_fd, &ignored, 1, MSG_DONTWAIT) > 0)
        continue;
    for (struct port *port = ports->all; port < ports->all + ports->count; port++)
        look_at_link(port);
}

static int64_t microseconds(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

/* Waits for frames, if `idle`, and looks after the ports. Returns false once told to stop. */
static bool wait_for_frames(struct ports *ports, bool idle)
{
    struct pollfd fds[MAX_RINGS + 2], *rings = fds + 2;
    fds[0] = (struct pollfd){.fd = ports->stop_fd, .events = POLLIN};
    fds[1] = (struct pollfd){.fd = ports->link_news_fd, .events = POLLIN};
    int64_t now = microseconds() / 1000;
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

/* Waking this thread costs the sender more than a frame does. So while frames stream in, it does
 * as a network card's interrupt moderation: it looks again after a nap, and nothing wakes it. */
static bool nap_if_streaming(struct ports *ports)
{
    int64_t now = microseconds(), passed = now - ports->counted_since;
    if (passed >= RATE_WINDOW_US) {
        ports->is_streaming = ports->recent_frames * STREAM_GAP_US >= passed;
        ports->counted_since = now;
        ports->recent_frames = 0;
    }
    if (ports->is_streaming)
        nanosleep(&(struct timespec){.tv_nsec = 1000 * NAP_US}, NULL);
    return ports->is_streaming;
}

static bool serve_all(struct ports *ports)
{
    bool any = false;
    for (uint32_t i = 0; i < ports->count; i++)
        any |= serve_port(ports, &ports->all[i]);
    return any;
}

void ports_run(struct ports *ports)
{
    bool busy;
    do {
        busy = true;
        for (unsigned round = 0; busy && round < BUSY_ROUNDS; round++)
            busy = serve_all(ports) || (nap_if_streaming(ports) && serve_all(ports));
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
