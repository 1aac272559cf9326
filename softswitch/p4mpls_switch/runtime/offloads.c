#include "offloads.h"

#include <linux/if_ether.h>
#include <netinet/in.h>

#include "fields.h"

#define MAX_LAYERS 12
#define MAX_TUNNEL_HEADER 512 /* Geneve's options alone may have 252 bytes. */
#define SCTP_HEADER 12
#define SCTP_BUNDLE 1280 /* An IP packet that nearly every path carries. */

enum { SCTP_AUTH = 15 };

static uint32_t crc32c_table[256];

__attribute__((constructor)) static void make_crc32c_table(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78 : 0);
        crc32c_table[byte] = crc;
    }
}

static void put_sctp_crc(uint8_t *packet, uint32_t length)
{
    uint32_t crc = 0xFFFFFFFF;
    memset(packet + SCTP_SUM, 0, sizeof crc);
    for (uint32_t at = 0; at < length; at++)
        crc = crc >> 8 ^ crc32c_table[(crc ^ packet[at]) & 0xFF];
    crc = htole32(~crc);
    memcpy(packet + SCTP_SUM, &crc, sizeof crc);
}

/* The field holds the pseudo-header's sum. Any tunnel around it has counted on the final value.
 * The kernel does not say when it wants a CRC, but only SCTP has its checksum at that offset. */
bool finish_checksum(uint8_t *frame, uint32_t length, const struct offload *offload)
{
    uint32_t start = offload->sum_start, offset = offload->sum_offset;
    if (start + offset + (offset == SCTP_SUM ? 4 : 2) > length)
        return false;
    if (offset == SCTP_SUM)
        put_sctp_crc(frame + start, length - start);
    else
        put_sum(frame + start, offset, sum_of(frame + start, length - start));
    return true;
}

/* An IP header with its options or extension headers, and the protocol that it carries. */
struct layer {
    uint32_t at, end, protocol;
    bool is_v6;
    uint64_t pseudo_sum; /* Without the length. */
};

/* The headers that each segment repeats, outermost first. All layers but the last are tunnels. */
struct headers {
    struct layer layers[MAX_LAYERS];
    uint32_t count, length;
    uint32_t pppoe; /* Where that header is, or 0. */
};

/* Returns whether an IP packet begins at `at`, and ends with the frame. */
static bool read_layer(struct span frame, uint32_t at, struct layer *layer)
{
    if (at + 20 > frame.length)
        return false;
    const uint8_t *ip = frame.data + at;
    uint32_t size = frame.length - at, end = 4 * (ip[0] & 15), protocol = ip[9];
    bool is_v6 = ip[0] >> 4 == 6;
    if (is_v6) {
        if (get16(ip + 4) + 40 != size)
            return false;
        for (end = 40, protocol = ip[6]; protocol == IPPROTO_HOPOPTS ||
                                         protocol == IPPROTO_ROUTING || protocol == IPPROTO_DSTOPTS;
             end += 8 + 8 * ip[end + 1]) {
            if (end + 8 > size)
                return false;
            protocol = ip[end];
        }
    } else if (ip[0] >> 4 != 4 || end < 20 || get16(ip + 2) != size || get16(ip + 6) & 0x3FFF) {
        return false;
    }
    if (end + 8 > size)
        return false;
    uint64_t addresses = is_v6 ? sum_of(ip + 8, 32) : sum_of(ip + 12, 8);
    *layer = (struct layer){at, at + end, protocol, is_v6, addresses + protocol};
    return true;
}

static bool may_hold_segments(uint32_t protocol)
{
    return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_GRE ||
           protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6;
}

/* The kernel does not say what lies between a tunnel's header and the packet inside, and a UDP
 * port proves nothing. So that packet is known by its own header: it ends with the frame. */
static bool find_layer(struct span frame, uint32_t from, struct layer *layer)
{
    for (uint32_t at = from; at <= from + MAX_TUNNEL_HEADER; at += 2)
        if (read_layer(frame, at, layer) && may_hold_segments(layer->protocol) &&
            (layer->is_v6 || fold(sum_of(frame.data + at, layer->end - at)) == 0xFFFF))
            return true;
    return false;
}

static bool read_first_layer(struct span frame, struct headers *headers)
{
    struct layer *layer = headers->layers;
    headers->pppoe = 0;
    for (uint32_t at = 2 * ETH_ALEN; at + 2 <= frame.length; at += 4) {
        uint32_t type = get16(frame.data + at);
        if (type == ETH_P_IP || type == ETH_P_IPV6)
            return read_layer(frame, at + 2, layer);
        if (type == ETH_P_PPP_SES)
            headers->pppoe = at + 2;
        if (type != ETH_P_8021Q && type != ETH_P_8021AD)
            return find_layer(frame, at + (headers->pppoe ? 10 : 2), layer);
    }
    return false;
}

static bool read_next_layer(struct span frame, const struct layer *outer, struct layer *inner)
{
    switch (outer->protocol) {
    case IPPROTO_IPIP:
    case IPPROTO_IPV6:
        return read_layer(frame, outer->end, inner);
    case IPPROTO_UDP:
        return find_layer(frame, outer->end + 8, inner);
    case IPPROTO_GRE: /* With routing or a sequence number, segments could not share its header. */
        return !(frame.data[outer->end] & 0x50) &&
               find_layer(frame, outer->end + (frame.data[outer->end] & GRE_HAS_SUM ? 8 : 4), inner);
    default:
        return false;
    }
}

/* With a source route, the pseudo-header has another address than the IP header. The sender knew
 * which, and left its sum in the checksum field. */
static void take_senders_sum(struct span frame, struct layer *layer)
{
    bool has_options = layer->end - layer->at > (layer->is_v6 ? 40 : 20);
    if (has_options && (layer->protocol == IPPROTO_TCP || layer->protocol == IPPROTO_UDP)) {
        uint32_t field = layer->end + (layer->protocol == IPPROTO_TCP ? TCP_SUM : UDP_SUM);
        layer->pseudo_sum = get16(frame.data + field) + (0xFFFF - (frame.length - layer->end));
    }
}

/* A frame that a network card merged has no `sum_start`. Its first TCP or UDP header is meant. */
static bool read_headers(struct span frame, const struct offload *offload, struct headers *headers)
{
    uint32_t kind = offload->kind & ~CLASSIC_ECN;
    uint32_t protocol = kind == UDP_SEGMENTS ? IPPROTO_UDP : IPPROTO_TCP;
    bool has_start = offload->flags & NEEDS_SUM;
    struct layer *last = headers->layers;
    if ((kind != TCP_V4_SEGMENTS && kind != TCP_V6_SEGMENTS && kind != UDP_SEGMENTS) ||
        !read_first_layer(frame, headers))
        return false;
    for (; last->protocol != protocol || (has_start && last->end != offload->sum_start); last++)
        if (last == &headers->layers[MAX_LAYERS - 1] || !read_next_layer(frame, last, last + 1))
            return false;
    uint32_t size = 8;
    if (protocol == IPPROTO_TCP &&
        (last->end + 20 > frame.length || (size = 4 * (frame.data[last->end + 12] >> 4)) < 20))
        return false;
    headers->count = (uint32_t)(last - headers->layers) + 1;
    headers->length = last->end + size;
    for (struct layer *layer = headers->layers; has_start && layer <= last; layer++)
        take_senders_sum(frame, layer);
    return headers->length <= frame.length;
}

/* FIN and PSH belong to the last segment, and CWR to the first. With accurate ECN, though, CWR is
 * one bit of a count that every segment has. Only the AE bit gives that away. */
static void mend_tcp(uint8_t *tcp, uint32_t offset, bool is_last, bool is_classic_ecn)
{
    store(tcp + 4, load(tcp + 4, 4) + ((uint64_t)offset << 32), 4);
    if (!is_last)
        tcp[13] &= ~(TCP_FIN | TCP_PSH);
    if (offset && (is_classic_ecn || !(get16(tcp + 12) & TCP_AE)))
        tcp[13] &= ~TCP_CWR;
}

/* Sets lengths, identifications and checksums from the inside out, so the payload is summed once. */
static void mend_layers(uint8_t *frame, uint32_t length, const struct headers *headers,
                        uint32_t number)
{
    uint64_t payload = sum_of(frame + headers->length, length - headers->length);
    for (uint32_t i = headers->count; i--;) {
        const struct layer *layer = &headers->layers[i];
        uint8_t *ip = frame + layer->at, *carried = frame + layer->end;
        uint32_t size = length - layer->end, field = 0;
        uint64_t total = layer->pseudo_sum + size;
        if (layer->protocol == IPPROTO_TCP) {
            field = TCP_SUM;
        } else if (layer->protocol == IPPROTO_UDP) {
            put16(carried + 4, size);
            field = get16(carried + UDP_SUM) ? UDP_SUM : 0;
        } else if (layer->protocol == IPPROTO_GRE && carried[0] & GRE_HAS_SUM) {
            field = GRE_SUM;
            total = 0;
        }
        if (field) {
            put16(carried + field, 0);
            put_sum(carried, field, total + sum_of(carried, headers->length - layer->end) + payload);
        }
        if (layer->is_v6) {
            put16(ip + 4, length - layer->at - 40);
        } else {
            put16(ip + 2, length - layer->at);
            put16(ip + 4, get16(ip + 4) + number);
            put16(ip + IPV4_SUM, 0);
            put_sum(ip, IPV4_SUM, sum_of(ip, layer->end - layer->at));
        }
    }
    if (headers->pppoe)
        put16(frame + headers->pppoe + 4, length - headers->pppoe - 6);
}

/* Returns where the packet ends whose first chunk is at `at`, or 0 if a chunk is malformed. An AUTH
 * chunk vouches for those behind it, so they stay with it. */
static uint32_t end_of_bundle(struct span frame, uint32_t at, uint32_t headers)
{
    bool is_vouched_for = false;
    for (uint32_t start = at, next; at < frame.length; at = next) {
        if (at + 4 > frame.length)
            return 0;
        uint32_t size = get16(frame.data + at + 2);
        if (size < 4 || (next = at + ((size + 3) & ~3u)) > frame.length)
            return 0;
        bool is_auth = frame.data[at] == SCTP_AUTH;
        if (at > start && (is_vouched_for ? is_auth : headers + next - start > SCTP_BUNDLE))
            break;
        is_vouched_for |= is_auth;
    }
    return at;
}

/* A large SCTP frame has the chunks of many packets behind one header. Where the sender would have
 * cut is not known, but SCTP lets chunks be bundled anew. */
static uint32_t cut_sctp(struct span frame, uint32_t mtu, uint32_t first, struct batch *out)
{
    struct headers headers = {.count = 1};
    const struct layer *ip = headers.layers;
    if (!read_first_layer(frame, &headers) || ip->protocol != IPPROTO_SCTP ||
        (headers.length = ip->end + SCTP_HEADER) > frame.length)
        return 0;
    uint32_t number = 0, ip_headers = headers.length - ip->at;
    for (uint32_t at = headers.length, end; !number || at < frame.length; at = end, number++) {
        end = frame.length - ip->at <= mtu ? frame.length : end_of_bundle(frame, at, ip_headers);
        if (!end)
            return 0;
        if (number < first || number - first >= BURST)
            continue;
        uint32_t length = headers.length + end - at;
        uint8_t *packet = batch_add(out, 0, length);
        if (!packet)
            return 0;
        memcpy(packet, frame.data, headers.length);
        memcpy(packet + headers.length, frame.data + at, end - at);
        put_sctp_crc(packet + ip->end, length - ip->end);
        mend_layers(packet, length, &headers, number);
    }
    return number;
}

uint32_t cut_into_segments(const uint8_t *frame, uint32_t length, const struct offload *offload,
                           uint32_t first, struct batch *out)
{
    struct headers headers;
    uint32_t step = offload->segment_size;
    if (offload->kind == SCTP_PACKETS)
        return cut_sctp((struct span){frame, length}, step, first, out);
    if (!step || !read_headers((struct span){frame, length}, offload, &headers))
        return 0;
    const struct layer *last = &headers.layers[headers.count - 1];
    uint32_t payload = length - headers.length, count = payload ? (payload + step - 1) / step : 1;
    for (uint32_t number = first; number < count && number - first < BURST; number++) {
        uint32_t offset = number * step, size = payload - offset < step ? payload - offset : step;
        uint8_t *segment = batch_add(out, 0, headers.length + size);
        if (!segment)
            return 0;
        memcpy(segment, frame, headers.length);
        memcpy(segment + headers.length, frame + headers.length + offset, size);
        if (last->protocol == IPPROTO_TCP)
            mend_tcp(segment + last->end, offset, number == count - 1, offload->kind & CLASSIC_ECN);
        mend_layers(segment, headers.length + size, &headers, number);
    }
    return count;
}
