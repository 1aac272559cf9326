/* Byte order, sums and hashes for generated programs. */
#ifndef BITS_H
#define BITS_H

#include <endian.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline, unused))

typedef unsigned __int128 u128;
typedef __int128 i128;

/* A varbit field. It points into the frame, since no program can change its bytes. */
struct span {
    const uint8_t *data;
    uint32_t length;
};

/* `count` bytes in network order, at the top of a word. */
INLINE uint64_t load(const uint8_t *from, unsigned count)
{
    if (count == 8) {
        uint64_t word;
        memcpy(&word, from, 8);
        return be64toh(word);
    }
    uint32_t four = 0;
    uint16_t two = 0;
    memcpy(&four, from, count & 4);
    memcpy(&two, from + (count & 4), count & 2);
    uint64_t last = count & 1 ? from[count & 6] : 0;
    return (uint64_t)be32toh(four) << 32 | (uint64_t)be16toh(two) << (48 - 8 * (count & 4)) |
           last << (56 - 8 * (count & 6));
}

INLINE void store(uint8_t *to, uint64_t word, unsigned count)
{
    word = htobe64(word);
    memcpy(to, &word, count);
}

INLINE uint8_t *append(uint8_t *to, struct span span)
{
    if (span.length)
        memcpy(to, span.data, span.length);
    return to + span.length;
}

/* RFC 1071's sum is arithmetic modulo 65535, where moving bits along is a rotation. So a part can
 * be summed as if it came first, and then be turned to the place where it really is. */
struct sum {
    uint64_t total;
    unsigned bits;
};

INLINE uint64_t fold(uint64_t total)
{
    total = (total & 0xFFFFFFFF) + (total >> 32);
    total = (total & 0xFFFF) + (total >> 16);
    total = (total & 0xFFFF) + (total >> 16);
    return (total & 0xFFFF) + (total >> 16);
}

INLINE void sum_word(struct sum *sum, uint64_t word, unsigned bits)
{
    sum->total += ((word & 0xFFFFFFFF) + (word >> 32)) << (-sum->bits & 15);
    sum->bits += bits;
}

static inline __attribute__((unused)) void sum_span(struct sum *sum, struct span span)
{
    uint64_t total = 0;
    uint32_t at = 0, word;
    if (span.length >= 256) { /* For a payload, the machine's vector unit is worth starting. */
        typedef uint64_t pair __attribute__((vector_size(16)));
        pair low = {0}, high = {0}, one, other;
        for (; at + 32 <= span.length; at += 32) {
            memcpy(&one, span.data + at, 16);
            memcpy(&other, span.data + at + 16, 16);
            low += (one & 0xFFFFFFFF) + (other & 0xFFFFFFFF);
            high += (one >> 32) + (other >> 32);
        }
        total = low[0] + low[1] + high[0] + high[1];
    }
    for (; at + 4 <= span.length; at += 4) {
        memcpy(&word, span.data + at, 4);
        total += word;
    }
    total = be16toh((uint16_t)fold(total));
    for (; at < span.length; at++)
        total += (uint64_t)span.data[at] << (at & 1 ? 0 : 8);
    sum_word(sum, total, 8 * span.length);
}

INLINE uint64_t sum_result(const struct sum *sum)
{
    return fold(sum->total) ^ 0xFFFF;
}

/* CRC-32 as in Ethernet, up to eight bytes in a step. */
static uint32_t crc_tables[8][256];

__attribute__((constructor)) static void make_crc_tables(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 64; bit++) {
            crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
            if (bit % 8 == 7)
                crc_tables[bit / 8][byte] = crc;
        }
    }
}

INLINE uint32_t crc_word(uint32_t crc, uint64_t word, unsigned count)
{
    uint64_t bytes = __builtin_bswap64(word) ^ crc;
    uint32_t result = count < 4 ? crc >> 8 * count : 0;
#pragma GCC unroll 8
    for (unsigned i = 0; i < count; i++)
        result ^= crc_tables[count - 1 - i][bytes >> 8 * i & 0xFF];
    return result;
}

static inline __attribute__((unused)) uint32_t crc_span(uint32_t crc, struct span span)
{
    for (uint32_t at = 0; at < span.length; at++)
        crc = crc_word(crc, (uint64_t)span.data[at] << 56, 1);
    return crc;
}

#endif
