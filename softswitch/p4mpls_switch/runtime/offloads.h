/* Does what a host left to its network card: finishes checksums, and cuts large frames up. */
#ifndef OFFLOADS_H
#define OFFLOADS_H

#include "engine.h"

/* What the kernel says of a frame: a `virtio_net_hdr`, in the machine's byte order. Its values are
 * here because older systems' headers lack some of them. */
struct offload {
    uint8_t flags, kind;
    uint16_t header_hint, segment_size, sum_start, sum_offset;
};

enum { NEEDS_SUM = 1 };
enum { WHOLE = 0, TCP_V4_SEGMENTS = 1, TCP_V6_SEGMENTS = 4, UDP_SEGMENTS = 5, CLASSIC_ECN = 0x80 };
/* The kernel has no kind for SCTP, so this one is ours. Its `segment_size` is the link's MTU. */
enum { SCTP_PACKETS = 0x7F };

/* For a frame that is WHOLE and NEEDS_SUM. Returns false if the checksum lies outside it. */
bool finish_checksum(uint8_t *frame, uint32_t length, const struct offload *offload);

/* For any other kind. Adds up to BURST finished frames to `out`, from number `first` on. Returns
 * how many the large frame has in all, or 0 if it cannot be cut up. */
uint32_t cut_into_segments(const uint8_t *frame, uint32_t length, const struct offload *offload,
                           uint32_t first, struct batch *out);

#endif
