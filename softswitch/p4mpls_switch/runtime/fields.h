/* The fields and checksums that cutting and merging both work on. */
#ifndef FIELDS_H
#define FIELDS_H

#include "bits.h"

enum { IPV4_SUM = 10, UDP_SUM = 6, TCP_SUM = 16, GRE_SUM = 4, SCTP_SUM = 8 };
enum { TCP_FIN = 0x01, TCP_PSH = 0x08, TCP_ACK = 0x10, TCP_ECE = 0x40, TCP_CWR = 0x80 };
enum { TCP_AE = 0x100, GRE_HAS_SUM = 0x80 };

INLINE uint32_t get16(const uint8_t *from)
{
    return (uint32_t)(load(from, 2) >> 48);
}

INLINE void put16(uint8_t *to, uint32_t value)
{
    store(to, (uint64_t)value << 48, 2);
}

static inline uint64_t sum_of(const uint8_t *data, uint32_t length)
{
    struct sum sum = {0};
    sum_span(&sum, (struct span){data, length});
    return sum.total;
}

static inline void put_sum(uint8_t *header, uint32_t offset, uint64_t total)
{
    uint32_t value = (uint32_t)fold(total) ^ 0xFFFF;
    put16(header + offset, value || offset != UDP_SUM ? value : 0xFFFF); /* To UDP, 0 is none. */
}

#endif
