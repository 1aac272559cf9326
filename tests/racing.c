/* Runs a small program in several lanes while its table is changed and its counters are read.
 * It exits with 0 if no count, token or register update was lost. See racing.py. */
#define _GNU_SOURCE
#include <assert.h>

#include "engine.c"
#include "lanes.c"
#include "pool.c"
#include "tables.c"

/* There are more cells than a lane has tallies. */
enum { THREADS = 3, BURSTS = 3000, CELLS = 3 * BURST * 10, TOKENS = 100000, BYTES = 100 };
enum { PACKETS = THREADS * BURSTS * BURST, STEADY = 1, PASSING = 2, GREEN_CELL = CELLS };

static struct engine *shared;
static uint64_t last_sent;
static unsigned running = THREADS;

/* A packet's port is its cell. One burst in four numbers its packets from a register. */
static void count_and_number(struct engine *engine, struct batch *out, const struct arrival *each,
                             uint32_t count)
{
    for (; count--; each++) {
        for (uint64_t key = STEADY; key <= PASSING; key++) {
            struct entry *hit = table_lookup(engine->tables, &key, 1);
            if (hit)
                count_hit(hit, each->length);
        }
        add_count(&engine->counters[each->port], each->length, NULL);
        if (meter_execute(engine, engine->meters, 1) == GREEN)
            add_count(&engine->counters[GREEN_CELL], each->length, NULL);
        if (each->frame)
            batch_add(out, (uint32_t)++registers_of(engine)[0], 0);
    }
}

static void *run_lane(void *lane)
{
    struct batch out = {0};
    struct arrival burst[BURST];
    for (uint32_t round = 0; round < BURSTS; round++) {
        const uint8_t *numbered = round % 4 ? NULL : (const uint8_t *)"";
        for (uint32_t i = 0; i < BURST; i++)
            burst[i] = (struct arrival){numbered, BYTES, (round * BURST + i) % CELLS};
        out.used = 0;
        assert(engine_run(shared, lane, &out, burst, BURST));
        for (size_t at = 0; at < out.used; at += record_size(0))
            assert(((struct record *)(out.data + at))->port == ++last_sent);
        engine_end_burst(shared, lane);
    }
    batch_free(&out);
    __atomic_fetch_sub(&running, 1, __ATOMIC_RELEASE);
    return NULL;
}

static uint64_t packets_of(struct entry *entry, uint32_t cell)
{
    struct counter value;
    engine_counter(shared, entry, cell, &value, false);
    assert(value.bytes == value.packets * BYTES);
    return value.packets;
}

static struct entry *insert(const uint64_t *mask, uint64_t key)
{
    return engine_insert(shared, 0, mask, 0, 0, &key, 1);
}

int main(void)
{
    const uint64_t mask[] = {UINT64_MAX};
    pthread_t threads[THREADS];
    shared = engine_new();
    assert(engine_reset(shared, 1, (uint32_t[]){1}, CELLS + 1, 1, 1));
    engine_set_time(shared, 0);
    engine_set_meter(shared, 0, true, 1, TOKENS, 1, TOKENS);
    struct entry *steady = insert(mask, STEADY);
    engine_start(shared, count_and_number);
    for (unsigned i = 0; i < THREADS; i++)
        assert(!pthread_create(&threads[i], NULL, run_lane, engine_add_lane(shared)));
    while (__atomic_load_n(&running, __ATOMIC_ACQUIRE)) {
        uint64_t before = packets_of(steady, 0);
        /* It has the memory of the one before it, whose counts must not come to it late. */
        struct entry *passing = insert(mask, PASSING);
        sched_yield();
        uint64_t seen = packets_of(passing, 0);
        assert(seen <= packets_of(steady, 0) - before);
        engine_delete(shared, 0, mask, passing);
    }
    for (unsigned i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    assert(packets_of(steady, 0) == PACKETS);
    for (uint32_t cell = 0; cell < CELLS; cell++)
        assert(packets_of(NULL, cell) == PACKETS / CELLS);
    assert(packets_of(NULL, GREEN_CELL) == TOKENS);
    assert(last_sent == PACKETS / 4);
    engine_free(shared);
    return 0;
}
