/* The state that a generated program works on, and the little that it needs from the runtime. */
#ifndef ENGINE_H
#define ENGINE_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "tables.h"

#define MAX_FRAME 65600
#define CLONE_SESSIONS 32768
#define MULTICAST_GROUPS 65536
#define DROP_PORT 511
#define BURST 64

enum { GREEN, YELLOW, RED };

/* Why a control returned: it has ended, waits for memory, or is about to use a register. */
enum progress { DONE, WAITING, NEEDS_TURN };

struct counter {
    uint64_t packets, bytes;
};

/* Counts that are put off until their cells have reached the cache. */
struct owed {
    uint32_t count;
    struct counter *cells[4];
};

static inline void add_count(struct counter *cell, uint32_t bytes, struct owed *owed)
{
    if (owed && owed->count < sizeof owed->cells / sizeof *owed->cells) {
        __builtin_prefetch(owed->cells[owed->count++] = cell, 1);
    } else {
        cell->packets++;
        cell->bytes += bytes;
    }
}

struct bucket {
    double rate, burst, tokens;
};

/* Two rates and three colours, as in RFC 2698. */
struct meter {
    bool configured;
    double updated;
    struct bucket committed, peak;
};

struct replica {
    uint32_t port, instance;
};

struct replicas {
    uint32_t count;
    struct replica each[];
};

/* The frames that are waiting to be sent: each is a `struct record`, its bytes, and padding. */
struct batch {
    uint8_t *data;
    size_t used, capacity;
};

struct record {
    uint32_t port, length;
};

struct arrival {
    const uint8_t *frame;
    uint32_t length, port;
};

struct engine;
typedef void program_fn(struct engine *, struct batch *, const struct arrival *, uint32_t count);

/* Hears of each lookup in a table that a controller can write. */
typedef void trace_fn(uint32_t table, const uint64_t *key, const struct entry *hit);

/* All arrays of a kind share one block of cells. The generator knows where each begins. */
struct engine {
    pthread_mutex_t lock;
    program_fn *program;
    trace_fn *trace;
    struct table *tables;
    uint32_t table_count;
    struct pool pool;
    struct counter *counters;
    struct meter *meters;
    uint64_t *registers;
    /* Those of the clone sessions, and after them those of the multicast groups. */
    struct replicas *replicas[CLONE_SESSIONS + MULTICAST_GROUPS];
    bool own_clock;
    double now;
};

static inline size_t record_size(uint32_t length)
{
    return sizeof(struct record) + (((size_t)length + 7) & ~(size_t)7);
}

/* Returns room for a frame of `length` bytes, or NULL if there is no memory. */
uint8_t *batch_add(struct batch *batch, uint32_t port, uint32_t length);
unsigned meter_execute(struct engine *engine, struct meter *meter, uint32_t amount);

#endif
