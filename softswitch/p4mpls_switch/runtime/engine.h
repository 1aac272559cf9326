/* The state that a generated program works on, and the little that it needs from the runtime. */
#ifndef ENGINE_H
#define ENGINE_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "lanes.h"
#include "tables.h"

#define MAX_FRAME 65600
#define CLONE_SESSIONS 32768
#define MULTICAST_GROUPS 65536
#define DROP_PORT 511
#define BURST 64

enum { GREEN, YELLOW, RED };

/* Why a control returned: it has ended, waits for memory, or is about to use a register. */
enum progress { DONE, WAITING, NEEDS_TURN };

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
        count_packet(cell, bytes);
    }
}

static inline void count_hit(struct entry *hit, uint32_t bytes)
{
    count_packet((struct counter *)&hit->packets, bytes);
}

struct bucket {
    double rate, burst, tokens;
};

/* Two rates and three colours, as in RFC 2698. */
struct meter {
    bool configured, in_use;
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
    struct lane *lanes;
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
    pthread_mutex_t register_lock;
};

/* A lane that uses a register keeps them all until it has sent its burst. So no update is lost,
 * and packets leave in the order in which they saw the registers. */
static inline uint64_t *registers_of(struct engine *engine)
{
    struct lane *lane = own_lane;
    if (lane && !lane->has_registers) {
        pthread_mutex_lock(&engine->register_lock);
        lane->has_registers = true;
    }
    return engine->registers;
}

/* For each of several threads that will run packets. Returns NULL if there is no memory. */
struct lane *engine_add_lane(struct engine *engine);
/* Runs a burst in a lane, or with none under the engine's lock. Returns false if there is no
 * program. Send what is in `out` and call engine_end_burst, before the next burst. */
bool engine_run(struct engine *engine, struct lane *lane, struct batch *out,
                const struct arrival *arrivals, uint32_t count);
void engine_end_burst(struct engine *engine, struct lane *lane);

/* For a packet's state. If GCC knew the size, it would use a string instruction, which is slower. */
static inline void clear(void *memory, size_t size)
{
    __asm__("" : "+r"(size));
    memset(memory, 0, size);
}

static inline size_t record_size(uint32_t length)
{
    return sizeof(struct record) + (((size_t)length + 7) & ~(size_t)7);
}

/* Returns room for a frame of `length` bytes, or NULL if there is no memory. */
uint8_t *batch_add(struct batch *batch, uint32_t port, uint32_t length);
unsigned meter_execute(struct engine *engine, struct meter *meter, uint32_t amount);

#endif
