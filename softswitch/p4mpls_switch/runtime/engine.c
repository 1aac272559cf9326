/* What the P4Runtime server calls. Each call takes the lock, so packets see whole changes. */
#include "engine.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* Stops every lane between two bursts, and brings the counters up to date. */
static bool lock_all(struct engine *engine)
{
    pthread_mutex_lock(&engine->lock);
    for (struct lane *lane = engine->lanes; lane; lane = lane->next) {
        pthread_mutex_lock(&lane->lock);
        hand_in_tallies(lane);
    }
    return true;
}

static bool unlock_all(struct engine *engine)
{
    for (struct lane *lane = engine->lanes; lane; lane = lane->next)
        pthread_mutex_unlock(&lane->lock);
    pthread_mutex_unlock(&engine->lock);
    return false;
}

#define LOCKED(engine) for (bool once = lock_all(engine); once; once = unlock_all(engine))

struct engine *engine_new(void)
{
    struct engine *engine = calloc(1, sizeof *engine);
    if (engine) {
        pthread_mutex_init(&engine->lock, NULL);
        pthread_mutex_init(&engine->register_lock, NULL);
    }
    return engine;
}

struct lane *engine_add_lane(struct engine *engine)
{
    struct lane *lane = aligned_alloc(_Alignof(struct lane), sizeof *lane);
    if (lane) {
        memset(lane, 0, sizeof *lane);
        pthread_mutex_init(&lane->lock, NULL);
        pthread_mutex_lock(&engine->lock);
        lane->next = engine->lanes;
        engine->lanes = lane;
        pthread_mutex_unlock(&engine->lock);
    }
    return lane;
}

bool engine_run(struct engine *engine, struct lane *lane, struct batch *out,
                const struct arrival *arrivals, uint32_t count)
{
    pthread_mutex_t *lock = lane ? &lane->lock : &engine->lock;
    pthread_mutex_lock(lock);
    program_fn *program = engine->program;
    own_lane = lane;
    if (program)
        program(engine, out, arrivals, count);
    own_lane = NULL;
    pthread_mutex_unlock(lock);
    return program;
}

void engine_end_burst(struct engine *engine, struct lane *lane)
{
    if (lane && lane->has_registers) {
        lane->has_registers = false;
        pthread_mutex_unlock(&engine->register_lock);
    }
}

static void unload(struct engine *engine)
{
    engine->program = NULL;
    for (uint32_t i = 0; i < engine->table_count; i++)
        table_clear(&engine->tables[i]);
    for (uint32_t i = 0; i < CLONE_SESSIONS + MULTICAST_GROUPS; i++)
        if (engine->replicas[i]) {
            free(engine->replicas[i]);
            engine->replicas[i] = NULL;
        }
    pool_clear(&engine->pool);
    free(engine->tables);
    free(engine->counters);
    free(engine->meters);
    free(engine->registers);
    engine->table_count = 0;
}

void engine_free(struct engine *engine)
{
    unload(engine);
    for (struct lane *lane; (lane = engine->lanes); free(lane)) {
        engine->lanes = lane->next;
        pthread_mutex_destroy(&lane->lock);
    }
    pthread_mutex_destroy(&engine->register_lock);
    pthread_mutex_destroy(&engine->lock);
    free(engine);
}

/* Replaces all state by empty state. Nothing is forwarded until engine_start. */
bool engine_reset(struct engine *engine, uint32_t tables, const uint32_t *key_words,
                  uint32_t counters, uint32_t meters, uint32_t registers)
{
    bool done = false;
    LOCKED(engine) {
        unload(engine);
        engine->tables = calloc((size_t)tables + 1, sizeof *engine->tables);
        engine->counters = large_alloc(((size_t)counters + 1) * sizeof *engine->counters);
        engine->meters = calloc((size_t)meters + 1, sizeof *engine->meters);
        engine->registers = calloc((size_t)registers + 1, sizeof *engine->registers);
        done = engine->tables && engine->counters && engine->meters && engine->registers;
        for (; done && engine->table_count < tables; engine->table_count++)
            engine->tables[engine->table_count].key_words = key_words[engine->table_count];
    }
    return done;
}

void engine_start(struct engine *engine, program_fn *program)
{
    LOCKED(engine) engine->program = program;
}

#define EXCHANGE(a, b)             \
    do {                           \
        __typeof__(a) first = (a); \
        (a) = (b);                 \
        (b) = first;               \
    } while (0)

/* Between two packets, the engines trade programs and all state. No other thread may use `idle`. */
void engine_exchange(struct engine *engine, struct engine *idle)
{
    LOCKED(engine) {
        EXCHANGE(engine->program, idle->program);
        EXCHANGE(engine->tables, idle->tables);
        EXCHANGE(engine->table_count, idle->table_count);
        EXCHANGE(engine->pool, idle->pool);
        EXCHANGE(engine->counters, idle->counters);
        EXCHANGE(engine->meters, idle->meters);
        EXCHANGE(engine->registers, idle->registers);
        for (uint32_t i = 0; i < CLONE_SESSIONS + MULTICAST_GROUPS; i++)
            if (engine->replicas[i] || idle->replicas[i])
                EXCHANGE(engine->replicas[i], idle->replicas[i]);
    }
}

void engine_trace(struct engine *engine, trace_fn *trace)
{
    LOCKED(engine) engine->trace = trace;
}

/* `words` has the key, then the action's data. Without a mask this is the default entry. */
struct entry *engine_insert(struct engine *engine, uint32_t table, const uint64_t *mask,
                            int32_t priority, uint32_t action, const uint64_t *words,
                            uint32_t count)
{
    struct entry *entry = NULL;
    LOCKED(engine) {
        struct table *into = &engine->tables[table];
        entry = pool_take(&engine->pool, &into->spares, sizeof *entry + count * sizeof *words);
        if (!entry)
            continue;
        entry->priority = priority;
        entry->action = action;
        memcpy(entry->words, words, count * sizeof *words);
        if (!mask) {
            if (into->fallback)
                pool_give(&into->spares, into->fallback);
            into->fallback = entry;
        } else if (!table_insert(into, mask, entry)) {
            pool_give(&into->spares, entry);
            entry = NULL;
        }
    }
    return entry;
}

bool engine_insert_all(struct engine *engine, uint32_t table, const uint64_t *mask, int32_t priority,
                       uint32_t action, const uint64_t *words, uint32_t count, struct entry **made,
                       uint32_t entries)
{
    for (uint32_t i = 0; i < entries; i++, words += count)
        if (!(made[i] = engine_insert(engine, table, mask, priority, action, words, count)))
            return false;
    return true;
}

void engine_modify(struct engine *engine, struct entry *entry, uint32_t action,
                   const uint64_t *words, uint32_t count)
{
    LOCKED(engine) {
        entry->action = action;
        memcpy(entry->words, words, count * sizeof *words);
    }
}

void engine_delete(struct engine *engine, uint32_t table, const uint64_t *mask, struct entry *entry)
{
    LOCKED(engine) {
        table_remove(&engine->tables[table], mask, entry);
        pool_give(&engine->tables[table].spares, entry);
    }
}

/* Reads the counter of an entry, or else a cell, into `value`; or sets it from there. */
void engine_counter(struct engine *engine, struct entry *entry, uint32_t cell,
                    struct counter *value, bool set)
{
    LOCKED(engine) {
        uint64_t *packets = entry ? &entry->packets : &engine->counters[cell].packets;
        uint64_t *bytes = entry ? &entry->bytes : &engine->counters[cell].bytes;
        if (set) {
            *packets = value->packets;
            *bytes = value->bytes;
        } else {
            *value = (struct counter){*packets, *bytes};
        }
    }
}

void engine_set_meter(struct engine *engine, uint32_t cell, bool configured, double cir,
                      double cburst, double pir, double pburst)
{
    struct meter meter = {configured, false, 0, {cir, cburst, cburst}, {pir, pburst, pburst}};
    LOCKED(engine) engine->meters[cell] = meter;
}

/* To delete a session or a group, give it no replicas. */
bool engine_set_replicas(struct engine *engine, uint32_t index, const struct replica *replicas,
                         uint32_t count)
{
    struct replicas *set = malloc(sizeof *set + count * sizeof *replicas);
    if (!set)
        return false;
    set->count = count;
    memcpy(set->each, replicas, count * sizeof *replicas);
    LOCKED(engine) {
        free(engine->replicas[index]);
        engine->replicas[index] = set;
    }
    return true;
}

/* From now on the meters go by this time, in seconds, and not by the system's. */
void engine_set_time(struct engine *engine, double now)
{
    LOCKED(engine) {
        engine->own_clock = true;
        engine->now = now;
    }
}

/* Runs one frame. `out` is emptied first, and then holds what the switch sends. */
void engine_process(struct engine *engine, struct batch *out, uint32_t port, const uint8_t *frame,
                    uint32_t length)
{
    out->used = 0;
    LOCKED(engine) {
        if (engine->program && length <= MAX_FRAME)
            engine->program(engine, out, &(struct arrival){frame, length, port}, 1);
    }
}

uint8_t *batch_add(struct batch *batch, uint32_t port, uint32_t length)
{
    size_t needed = batch->used + record_size(length);
    if (needed > batch->capacity) {
        uint8_t *data = realloc(batch->data, 2 * needed);
        if (!data)
            return NULL;
        batch->data = data;
        batch->capacity = 2 * needed;
    }
    uint8_t *start = batch->data + batch->used;
    memcpy(start, &(struct record){port, length}, sizeof(struct record));
    batch->used = needed;
    return start + sizeof(struct record);
}

void batch_free(struct batch *batch)
{
    free(batch->data);
    *batch = (struct batch){0};
}

static bool take(struct bucket *bucket, uint32_t amount)
{
    /* The allowance makes up for rounding in the times, which are sums of decimal fractions. */
    if (bucket->tokens < amount - 1e-6)
        return false;
    bucket->tokens -= amount;
    return true;
}

static void fill(struct bucket *bucket, double seconds)
{
    bucket->tokens += seconds * bucket->rate;
    if (bucket->tokens > bucket->burst)
        bucket->tokens = bucket->burst;
}

unsigned meter_execute(struct engine *engine, struct meter *meter, uint32_t amount)
{
    if (!meter->configured)
        return GREEN;
    double now = engine->now;
    if (!engine->own_clock) {
        struct timespec time;
        clock_gettime(CLOCK_MONOTONIC, &time);
        now = (double)time.tv_sec + (double)time.tv_nsec / 1e9;
    }
    while (__atomic_test_and_set(&meter->in_use, __ATOMIC_ACQUIRE))
        sched_yield();
    if (now > meter->updated) {
        fill(&meter->peak, now - meter->updated);
        fill(&meter->committed, now - meter->updated);
        meter->updated = now;
    }
    unsigned color = RED;
    if (take(&meter->peak, amount))
        color = take(&meter->committed, amount) ? GREEN : YELLOW;
    __atomic_clear(&meter->in_use, __ATOMIC_RELEASE);
    return color;
}
