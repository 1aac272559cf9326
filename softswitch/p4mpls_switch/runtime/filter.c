/* Says which of a port's frames go into a ring, by a filter that the kernel runs on each.
 *
 * A load beyond the frame's end would drop the frame from every ring, so lengths are tested first.
 */
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <netinet/in.h>

#include "ports.h"

#define MAX_STEPS 128

/* Jumps name these places, which all lie ahead. NEXT is the following step. */
enum place { NEXT, NOT_V4, V4_PORTS, V6_PORTS, BY_MACS, SUMMED, OURS, V6_SCTP, PROTOCOL, NOT_SCTP };

struct filter {
    struct sock_filter steps[MAX_STEPS];
    uint8_t count, places[NOT_SCTP + 1];
};

static void step(struct filter *f, uint16_t code, uint32_t value)
{
    f->steps[f->count++] = (struct sock_filter)BPF_STMT(code, value);
}

static void branch(struct filter *f, uint16_t test, uint32_t value, enum place yes, enum place no)
{
    f->steps[f->count++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_K | test, value, yes, no);
}

static void jump(struct filter *f, enum place to)
{
    branch(f, BPF_JEQ, 0, to, to);
}

static void mark(struct filter *f, enum place place)
{
    f->places[place] = f->count;
}

/* Adds words of the frame to the sum in X. */
static void add_words(struct filter *f, uint32_t at, unsigned words)
{
    for (; words--; at += 4) {
        step(f, BPF_LD | BPF_W | BPF_ABS, at);
        step(f, BPF_ALU | BPF_ADD | BPF_X, 0);
        step(f, BPF_MISC | BPF_TAX, 0);
    }
}

static void require_length(struct filter *f, uint32_t length, enum place otherwise)
{
    step(f, BPF_LD | BPF_W | BPF_LEN, 0);
    branch(f, BPF_JGE, length, NEXT, otherwise);
}

static void add_any_ports(struct filter *f, uint32_t protocol_at, uint32_t at, enum place place)
{
    step(f, BPF_LD | BPF_B | BPF_ABS, protocol_at);
    branch(f, BPF_JEQ, IPPROTO_TCP, place, NEXT);
    branch(f, BPF_JEQ, IPPROTO_UDP, NEXT, SUMMED);
    mark(f, place);
    require_length(f, at + 4, SUMMED);
    add_words(f, at, 1);
    jump(f, SUMMED);
}

/* A flow is a pair of IP addresses, with the ports if TCP or UDP follows at once; or else a pair of
 * MAC addresses. The kernel has taken out any VLAN tag. */
static void drop_other_threads_flows(struct filter *f, uint32_t thread, uint32_t threads)
{
    step(f, BPF_LDX | BPF_IMM, 0);
    require_length(f, ETH_HLEN + 20, BY_MACS);
    step(f, BPF_LD | BPF_H | BPF_ABS, 2 * ETH_ALEN);
    branch(f, BPF_JEQ, ETH_P_IP, NEXT, NOT_V4);
    add_words(f, ETH_HLEN + 12, 2);
    step(f, BPF_LD | BPF_B | BPF_ABS, ETH_HLEN);
    branch(f, BPF_JEQ, 0x45, NEXT, SUMMED);
    step(f, BPF_LD | BPF_H | BPF_ABS, ETH_HLEN + 6);
    branch(f, BPF_JSET, 0x3FFF, SUMMED, NEXT);
    add_any_ports(f, ETH_HLEN + 9, ETH_HLEN + 20, V4_PORTS);
    mark(f, NOT_V4);
    branch(f, BPF_JEQ, ETH_P_IPV6, NEXT, BY_MACS);
    require_length(f, ETH_HLEN + 40, BY_MACS);
    add_words(f, ETH_HLEN + 8, 8);
    add_any_ports(f, ETH_HLEN + 6, ETH_HLEN + 40, V6_PORTS);
    mark(f, BY_MACS);
    require_length(f, 2 * ETH_ALEN, SUMMED);
    add_words(f, 0, 3);
    mark(f, SUMMED);
    step(f, BPF_MISC | BPF_TXA, 0);
    step(f, BPF_ALU | BPF_MUL | BPF_K, 0x9E3779B1);
    step(f, BPF_ALU | BPF_RSH | BPF_K, 16);
    step(f, BPF_ALU | BPF_MUL | BPF_K, threads);
    step(f, BPF_ALU | BPF_RSH | BPF_K, 16);
    branch(f, BPF_JEQ, thread, OURS, NEXT);
    step(f, BPF_RET | BPF_K, 0);
    mark(f, OURS);
}

static void choose_by_sctp(struct filter *f, bool wanted)
{
    require_length(f, ETH_HLEN + 20, NOT_SCTP);
    step(f, BPF_LD | BPF_H | BPF_ABS, 2 * ETH_ALEN);
    branch(f, BPF_JEQ, ETH_P_IP, NEXT, V6_SCTP);
    step(f, BPF_LD | BPF_B | BPF_ABS, ETH_HLEN + 9);
    jump(f, PROTOCOL);
    mark(f, V6_SCTP);
    branch(f, BPF_JEQ, ETH_P_IPV6, NEXT, NOT_SCTP);
    step(f, BPF_LD | BPF_B | BPF_ABS, ETH_HLEN + 6);
    mark(f, PROTOCOL);
    branch(f, BPF_JEQ, IPPROTO_SCTP, NEXT, NOT_SCTP);
    step(f, BPF_RET | BPF_K, wanted ? UINT32_MAX : 0);
    mark(f, NOT_SCTP);
    step(f, BPF_RET | BPF_K, wanted ? 0 : UINT32_MAX);
}

int filter_ring(const struct ports *ports, const struct port *port)
{
    struct filter f = {0};
    if (ports->threads == 1 && port->share == ALL_FRAMES)
        return 0;
    if (ports->threads > 1)
        drop_other_threads_flows(&f, ports->thread, ports->threads);
    if (port->share == ALL_FRAMES)
        step(&f, BPF_RET | BPF_K, UINT32_MAX);
    else
        choose_by_sctp(&f, port->share == ONLY_SCTP);
    for (unsigned i = 0; i < f.count; i++) {
        struct sock_filter *each = &f.steps[i];
        each->jt = each->jt == NEXT ? 0 : (uint8_t)(f.places[each->jt] - i - 1);
        each->jf = each->jf == NEXT ? 0 : (uint8_t)(f.places[each->jf] - i - 1);
    }
    struct sock_fprog program = {f.count, f.steps};
    return setsockopt(port->fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program);
}
