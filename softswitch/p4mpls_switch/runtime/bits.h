/* Byte order, shifts, sums and hashes for generated programs. */
#ifndef BITS_H
#define BITS_H

#include <endian.h>
#include <stdint.h>
#include <stdlib.h>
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

INLINE int spans_equal(struct span a, struct span b)
{
    return a.length == b.length && (!a.length || !memcmp(a.data, b.data, a.length));
}

/* In P4 a shift may be longer than its operand, and in C it may not. */
INLINE u128 shift_left(u128 value, unsigned count)
{
    return count < 128 ? value << count : 0;
}

INLINE u128 shift_right(u128 value, unsigned count)
{
    return count < 128 ? value >> count : 0;
}

INLINE i128 shift_right_signed(i128 value, unsigned count)
{
    return value >> (count < 128 ? count : 127);
}

INLINE i128 sign_extend(u128 value, unsigned width)
{
    return (i128)(value << (128 - width)) >> (128 - width);
}

/* Both ends are included. As on BMv2, the numbers are not fit for secrets. */
static inline __attribute__((unused)) uint64_t random_between(uint64_t low, uint64_t high)
{
    uint64_t drawn = (uint64_t)random() << 33 ^ (uint64_t)random() << 16 ^ (uint64_t)random();
    return high - low + 1 ? low + drawn % (high - low + 1) : drawn;
}

/* RFC 1071's sum is arithmetic modulo 65535, where moving bits along is a rotation. So a part can
 * be summed as if it came first, and then be turned to the place where it really is. */
struct sum {
    uint64_t total;
    unsigned bits;
};

INLINE uint64_t fold(uint64_t total)
{
    /* A word plus itself turned by half has the sum of its halves, with the carry, at the top. */
    uint32_t half = (uint32_t)((total + (total << 32 | total >> 32)) >> 32);
    return (half + (half << 16 | half >> 16)) >> 16;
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
    uint64_t carries = 0, wide;
    for (; at + 8 <= span.length; at += 8) {
        memcpy(&wide, span.data + at, 8);
        carries += __builtin_add_overflow(total, wide, &total);
    }
    total = (total & 0xFFFFFFFF) + (total >> 32) + carries;
    if (at + 4 <= span.length) {
        memcpy(&word, span.data + at, 4);
        total += word;
        at += 4;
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

/* CRC-16/ARC, which is BMv2's crc16. */
INLINE uint16_t crc16_byte(uint16_t crc, uint8_t byte)
{
    unsigned low = (crc ^ byte) & 0xFF;
    return (uint16_t)(crc >> 8 ^ low << 6 ^ low << 7 ^ (__builtin_parity(low) ? 0xC001 : 0));
}

/* The first eight bytes, as a number. */
INLINE struct sum identity_byte(struct sum sum, uint8_t byte)
{
    return sum.bits < 64 ? (struct sum){sum.total << 8 | byte, sum.bits + 8} : sum;
}

INLINE struct sum xor16_byte(struct sum sum, uint8_t byte)
{
    return (struct sum){sum.total ^ (uint64_t)byte << (~sum.bits & 8), sum.bits + 8};
}

/* From NAME_byte, this makes NAME_word and NAME_span, which are like crc_word and crc_span. */
#define BYTE_BY_BYTE(name, type)                                     \
    INLINE type name##_word(type state, uint64_t word, unsigned count) \
    {                                                                \
        for (; count; count--, word <<= 8)                           \
            state = name##_byte(state, (uint8_t)(word >> 56));       \
        return state;                                                \
    }                                                                \
    INLINE type name##_span(type state, struct span span)            \
    {                                                                \
        for (uint32_t at = 0; at < span.length; at++)                \
            state = name##_byte(state, span.data[at]);               \
        return state;                                                \
    }

BYTE_BY_BYTE(crc16, uint16_t)
BYTE_BY_BYTE(identity, struct sum)
BYTE_BY_BYTE(xor16, struct sum)

#endif
