/* What lets several threads run one program, each in a lane of its own.
 *
 * Lanes only read the tables. They keep their counts to themselves until the server takes the
 * engine's lock, and they take turns at the registers.
 */
#ifndef LANES_H
#define LANES_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#define TALLY_BITS 9

struct counter {
    uint64_t packets, bytes;
};

/* What a lane has counted for a cell, and has not yet added to it. */
struct tally {
    struct counter *cell, counted;
};

struct lane {
    pthread_mutex_t lock; /* Its thread holds this while it runs the program. */
    struct lane *next;
    bool has_tallies, has_registers;
    struct tally tallies[1 << TALLY_BITS];
} __attribute__((aligned(128)));

/* NULL in a thread that has the engine to itself. */
extern __thread struct lane *own_lane __attribute__((tls_model("initial-exec")));

static inline unsigned tally_index(const struct counter *cell)
{
    return (unsigned)((uintptr_t)cell * 0x9E3779B97F4A7C15u >> (64 - TALLY_BITS));
}

struct counter *find_tally(struct lane *lane, struct counter *cell);
void hand_in_tallies(struct lane *lane);

static inline void count_packet(struct counter *cell, uint32_t bytes)
{
    struct lane *lane = own_lane;
    if (lane) {
        struct tally *tally = &lane->tallies[tally_index(cell)];
        cell = tally->cell == cell ? &tally->counted : find_tally(lane, cell);
    }
    cell->packets++;
    cell->bytes += bytes;
}

#endif
