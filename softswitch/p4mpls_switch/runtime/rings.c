/* The rings that the kernel puts a port's frames into. */
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "ports.h"

#define BLOCK_BYTES 65536

/* Each frame in the ring follows a `struct offload`, or a gap. Its VLAN tag will need that room. */
bool open_ring(const struct ports *ports, struct port *port)
{
    struct tpacket_req ring = {BLOCK_BYTES, SLOTS * SLOT_BYTES / BLOCK_BYTES, SLOT_BYTES, SLOTS};
    int header = port->share == ONLY_SCTP ? PACKET_RESERVE : PACKET_VNET_HDR;
    port->ring = MAP_FAILED;
    port->fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (port->fd < 0 || set_option(port->fd, SOL_PACKET, PACKET_VERSION, TPACKET_V2) ||
        set_option(port->fd, SOL_PACKET, header, sizeof(struct offload)) ||
        set_option(port->fd, SOL_PACKET, PACKET_COPY_THRESH, 1) ||
        set_option(port->fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1) ||
        filter_ring(ports, port) ||
        setsockopt(port->fd, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring))
        return false;
    if (set_option(port->fd, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES))
        set_option(port->fd, SOL_SOCKET, SO_RCVBUF, BUFFER_BYTES);
    port->ring = mmap(NULL, SLOTS * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, port->fd, 0);
    return port->ring != MAP_FAILED;
}

void close_ring(struct port *port)
{
    if (port->ring != MAP_FAILED)
        munmap(port->ring, SLOTS * SLOT_BYTES);
    close(port->fd);
}

/* The kernel binds again by itself after down and up, but not to a new interface of that name. */
int bind_port(struct port *port)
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

/* Returns what the kernel has put into the ring, and has dropped, since the last call. */
static struct tpacket_stats ring_counts(struct port *port)
{
    struct tpacket_stats counts = {0};
    socklen_t size = sizeof counts;
    getsockopt(port->fd, SOL_PACKET, PACKET_STATISTICS, &counts, &size);
    counts.tp_packets -= counts.tp_drops;
    return counts;
}

static bool add_sctp_ring(struct ports *ports, const struct port *port)
{
    struct port *second = &ports->all[ports->count];
    *second = (struct port){.share = ONLY_SCTP, .number = port->number, .mtu = port->mtu};
    memcpy(second->name, port->name, IF_NAMESIZE);
    if (!open_ring(ports, second) ||
        (second->send_fd = fcntl(port->send_fd, F_DUPFD_CLOEXEC, 0)) < 0) {
        close_ring(second);
        return false;
    }
    second->lost = bind_port(second);
    ports->count++;
    return true;
}

static void renew_ring(struct ports *ports, struct port *port)
{
    struct port fresh = {.share = ALL_BUT_SCTP}, old = {.fd = port->fd, .ring = port->ring};
    if (!open_ring(ports, &fresh) || (port->share == ALL_FRAMES && !add_sctp_ring(ports, port))) {
        close_ring(&fresh);
        return;
    }
    for (unsigned round = 0; round < SLOTS && serve_port(ports, port); round++)
        continue;
    port->fd = fresh.fd;
    port->ring = fresh.ring;
    port->share = fresh.share;
    port->next_slot = port->slots_read = port->backlog = 0;
    port->lost = bind_port(port);
    ports_lose(ports, port->number, BAD_OFFLOAD, ring_counts(&old).tp_drops);
    close_ring(&old);
}

/* Counts what the kernel dropped. If the ring cannot have been full, that was a frame whose offload
 * the kernel cannot describe. Linux 6.18, for one, then never gives up its slot, and drops all that
 * follows. So the port gets a new ring. */
void audit_ring(struct ports *ports, struct port *port)
{
    struct tpacket_stats counts = ring_counts(port);
    uint32_t most = port->backlog + counts.tp_packets;
    bool is_stuck = counts.tp_drops && most < SLOTS && port->share != ONLY_SCTP;
    port->backlog = most - port->slots_read;
    port->slots_read = 0;
    ports_lose(ports, port->number, is_stuck ? BAD_OFFLOAD : RING_FULL, counts.tp_drops);
    if (is_stuck)
        renew_ring(ports, port);
}
