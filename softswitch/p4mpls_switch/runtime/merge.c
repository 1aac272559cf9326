#include "merge.h"

#include <linux/if_ether.h>
#include <netinet/in.h>

#include "fields.h"

#define MAX_LARGE_FRAME 65535 /* Linux would cut a longer one up again. */

/* Where a segment's headers are. */
struct segment_shape {
    uint32_t ip, tcp, payload;
    bool is_v6;
};

/* Only TCP right inside IP right inside Ethernet: a tunnel's packets stay as they are. */
static bool read_segment(struct span frame, struct segment_shape *shape)
{
    uint32_t at = 2 * ETH_ALEN;
    if (frame.length <= ETH_HLEN + 40)
        return false;
    if (get16(frame.data + at) == ETH_P_8021Q)
        at += 4;
    uint32_t type = get16(frame.data + at);
    const uint8_t *ip = frame.data + (shape->ip = at + 2);
    shape->is_v6 = type == ETH_P_IPV6;
    if (shape->is_v6 ? ip[0] >> 4 != 6 || ip[6] != IPPROTO_TCP
                     : type != ETH_P_IP || ip[0] != 0x45 || ip[9] != IPPROTO_TCP ||
                           get16(ip + 6) & 0x3FFF)
        return false;
    shape->tcp = shape->ip + (shape->is_v6 ? 40 : 20);
    if (shape->tcp + 20 > frame.length)
        return false;
    shape->payload = shape->tcp + 4 * (frame.data[shape->tcp + 12] >> 4);
    return shape->payload >= shape->tcp + 20 && shape->payload < frame.length &&
           !(get16(frame.data + shape->tcp + 12) & 0xFFF & ~(TCP_ACK | TCP_ECE));
}

static uint64_t pseudo_header_sum(const uint8_t *frame, uint32_t length,
                                  const struct segment_shape *shape)
{
    const uint8_t *ip = frame + shape->ip;
    uint64_t addresses = shape->is_v6 ? sum_of(ip + 8, 32) : sum_of(ip + 12, 8);
    return addresses + IPPROTO_TCP + length - shape->tcp;
}

/* Gives the headers the lengths and the IPv4 checksum that they have in a frame of this length. */
static void set_length(uint8_t *headers, uint32_t length, const struct segment_shape *shape)
{
    uint8_t *ip = headers + shape->ip;
    if (shape->is_v6) {
        put16(ip + 4, length - shape->tcp);
    } else {
        put16(ip + 2, length - shape->ip);
        put16(ip + IPV4_SUM, 0);
        put_sum(ip, IPV4_SUM, sum_of(ip, 20));
    }
}

/* Whether the frame is what segment `number` would be, if the large frame began with `first`.
 * The receiver will not check a large frame's checksum, so a damaged segment must go by itself. */
static bool is_segment(struct span frame, struct span first, uint32_t number,
                       const struct segment_shape *shape)
{
    if (frame.length <= shape->payload || frame.length > first.length)
        return false;
    uint8_t expected[MAX_MERGED_HEADERS], *ip = expected + shape->ip, *tcp = expected + shape->tcp;
    const uint8_t *own = frame.data + shape->tcp;
    memcpy(expected, first.data, shape->payload);
    if (!shape->is_v6)
        put16(ip + 4, get16(ip + 4) + number);
    set_length(expected, frame.length, shape);
    store(tcp + 4, load(tcp + 4, 4) + ((uint64_t)number * (first.length - shape->payload) << 32), 4);
    tcp[13] |= own[13] & (TCP_PSH | TCP_FIN);
    memcpy(tcp + TCP_SUM, own + TCP_SUM, 2);
    if (memcmp(expected, frame.data, shape->payload) || get16(own + TCP_SUM) == 0xFFFF)
        return false;
    uint64_t total = pseudo_header_sum(frame.data, frame.length, shape);
    return fold(total + sum_of(own, frame.length - shape->tcp)) == 0xFFFF;
}

static struct span span_of(const struct iovec *frame)
{
    return (struct span){frame->iov_base, (uint32_t)frame->iov_len};
}

uint32_t merge_segments(const struct iovec *frames, uint32_t count, uint32_t mtu,
                        struct merged *merged)
{
    struct segment_shape shape;
    struct span first = span_of(frames);
    if (count < 2 || !read_segment(first, &shape) || first.length - shape.ip > mtu)
        return 1;
    uint32_t taken = 1, length = first.length, ends = 0;
    for (bool is_full = true; taken < count && is_full && !ends; taken++) {
        struct span next = span_of(frames + taken);
        if (!is_segment(next, first, taken, &shape) ||
            length + next.length - shape.payload > MAX_LARGE_FRAME)
            break;
        length += next.length - shape.payload;
        is_full = next.length == first.length;
        ends = next.data[shape.tcp + 13] & (TCP_PSH | TCP_FIN);
    }
    if (taken == 1 || !is_segment(first, first, 0, &shape))
        return 1;
    uint8_t *headers = memcpy(merged->headers, first.data, shape.payload);
    set_length(headers, length, &shape);
    headers[shape.tcp + 13] |= ends;
    put16(headers + shape.tcp + TCP_SUM, (uint32_t)fold(pseudo_header_sum(headers, length, &shape)));
    merged->offload = (struct offload){
        .flags = NEEDS_SUM,
        .kind = shape.is_v6 ? TCP_V6_SEGMENTS : TCP_V4_SEGMENTS,
        .header_hint = (uint16_t)shape.payload,
        .segment_size = (uint16_t)(first.length - shape.payload),
        .sum_start = (uint16_t)shape.tcp,
        .sum_offset = TCP_SUM,
    };
    return taken;
}
