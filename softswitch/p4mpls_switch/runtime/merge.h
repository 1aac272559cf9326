/* Joins TCP segments into one large frame, as a network card does for its host. */
#ifndef MERGE_H
#define MERGE_H

#include <sys/uio.h>

#include "offloads.h"

#define MAX_MERGED_HEADERS 128

/* The large frame is `headers`, and then what follows the headers in each of its segments. */
struct merged {
    struct offload offload; /* Its `header_hint` is the length of `headers`. */
    uint8_t headers[MAX_MERGED_HEADERS];
};

/* Returns how many of the frames, from the first on, make one large frame; or 1, and no `merged`.
 * Frames are merged only if cutting the result up gives the same frames again, bit for bit. */
uint32_t merge_segments(const struct iovec *frames, uint32_t count, uint32_t mtu,
                        struct merged *merged);

#endif
