/* A packet's way through v1model, as in BMv2's simple_switch.
 *
 * This ends a generated program, which has defined `struct phv`, STD(p, field) for standard
 * metadata, and the functions that are called here. The macros that are tested here say what it uses.
 */
#include <stdlib.h>
#include <time.h>

enum { NORMAL, INGRESS_CLONE, EGRESS_CLONE, RECIRCULATED = 4, REPLICA, RESUBMITTED };

/* BMv2 would clone or recirculate for ever. Here a packet's copies end at this depth. */
#define MAX_GENERATIONS 16

static void run_ingress(struct engine *, struct batch *, struct phv *, struct span, unsigned);
static void run_egress(struct engine *, struct batch *, struct phv *, uint32_t, unsigned);

#ifdef TIMESTAMPS
/* The time that the meters go by, in 48 bits. */
static uint64_t microseconds(const struct engine *engine)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    double now = engine->own_clock ? engine->now : (double)time.tv_sec + (double)time.tv_nsec / 1e9;
    return (uint64_t)(now * 1e6 + 0.5) & 0xFFFFFFFFFFFF;
}
#define STAMP(engine, p, field) (STD(p, field) = microseconds(engine))
#else
#define STAMP(engine, p, field) ((void)(engine))
#endif

/* As in BMv2, a copy is whole though its original is truncated. */
INLINE struct phv copy_of(const struct phv *p)
{
    struct phv copy = *p;
#ifdef TRUNCATES
    copy.is_truncated = false;
#endif
    return copy;
}

static __attribute__((noinline)) void clone_packet(struct engine *engine, struct batch *out,
                                                   const struct phv *p, unsigned generation)
{
    const struct replicas *replicas = engine->replicas[p->clone_session % CLONE_SESSIONS];
    for (uint32_t i = 0; replicas && i < replicas->count; i++) {
        struct phv copy = copy_of(p);
        reset_metadata(&copy);
        keep_fields(&copy, p, p->clone_list);
        copy.clone_list = copy.recirculate_list = 0;
        STD(&copy, instance_type) = EGRESS_CLONE;
        STD(&copy, egress_rid) = (uint16_t)replicas->each[i].instance;
        run_egress(engine, out, &copy, replicas->each[i].port, generation + 1);
    }
}

static __attribute__((noinline)) void replicate(struct engine *engine, struct batch *out,
                                                const struct phv *p, unsigned generation)
{
    const struct replicas *replicas = engine->replicas[CLONE_SESSIONS + STD(p, mcast_grp)];
    for (uint32_t i = 0; replicas && i < replicas->count; i++) {
        struct phv copy = copy_of(p);
        STD(&copy, instance_type) = REPLICA;
        STD(&copy, egress_rid) = (uint16_t)replicas->each[i].instance;
        run_egress(engine, out, &copy, replicas->each[i].port, generation);
    }
}

static __attribute__((noinline)) void recirculate(struct engine *engine, struct batch *out,
                                                  const struct phv *p, uint32_t length,
                                                  unsigned generation)
{
    uint8_t *frame = malloc((size_t)length + 1);
    if (!frame)
        return;
    deparse(p, frame);
    struct phv again = {0};
    keep_fields(&again, p, p->recirculate_list);
    STD(&again, instance_type) = RECIRCULATED;
    run_ingress(engine, out, &again, (struct span){frame, length}, generation + 1);
    free(frame);
}

static void start_ingress(struct engine *engine, struct phv *p, struct span frame)
{
#ifdef REPEATS_INGRESS
    p->frame = frame;
    p->first_port = STD(p, ingress_port);
#endif
    STAMP(engine, p, ingress_global_timestamp);
    STD(p, packet_length) = p->packet_length = p->ingress_length = frame.length;
    STD(p, parser_error) = parse(p, frame);
    STD(p, checksum_error) = !verify_checksums(p);
}

#ifdef REPEATS_INGRESS
/* The clone is the frame as it came, parsed again. */
static void clone_arrival(struct engine *engine, struct batch *out, const struct phv *p,
                          unsigned generation)
{
    const struct replicas *replicas = engine->replicas[p->clone_session % CLONE_SESSIONS];
    for (uint32_t i = 0; replicas && i < replicas->count; i++) {
        struct phv copy = {0};
        STD(&copy, ingress_port) = p->first_port;
        start_ingress(engine, &copy, p->frame);
        reset_metadata(&copy);
        keep_fields(&copy, p, p->clone_list);
        STD(&copy, instance_type) = INGRESS_CLONE;
        STD(&copy, egress_rid) = (uint16_t)replicas->each[i].instance;
        run_egress(engine, out, &copy, replicas->each[i].port, generation + 1);
    }
}

/* Returns whether the packet was resubmitted, and so goes no further itself. */
static bool repeat_ingress(struct engine *engine, struct batch *out, struct phv *p,
                           unsigned generation)
{
    if (p->clone_list && generation < MAX_GENERATIONS)
        clone_arrival(engine, out, p, generation);
    p->clone_list = 0;
    if (p->resubmit_list && generation < MAX_GENERATIONS) {
        struct phv again = {0};
        keep_fields(&again, p, p->resubmit_list);
        STD(&again, instance_type) = RESUBMITTED;
        run_ingress(engine, out, &again, p->frame, generation + 1);
    }
    return p->resubmit_list;
}
#endif

#ifdef TRUNCATES
static void send_truncated(struct batch *out, const struct phv *p, uint32_t length)
{
    uint8_t *whole = malloc(length), *frame;
    if (whole && (frame = batch_add(out, p->port, p->truncated_length))) {
        deparse(p, whole);
        memcpy(frame, whole, p->truncated_length);
    }
    free(whole);
}
#endif

INLINE void start_egress(struct engine *engine, struct phv *p, uint32_t port)
{
    STAMP(engine, p, egress_global_timestamp);
    STD(p, egress_port) = p->port = (uint16_t)port;
    STD(p, egress_spec) = 0;
    STD(p, packet_length) = p->packet_length;
}

static void end_egress(struct engine *engine, struct batch *out, struct phv *p, unsigned generation)
{
    if (p->clone_list && generation < MAX_GENERATIONS)
        clone_packet(engine, out, p, generation);
    if (STD(p, egress_spec) == DROP_PORT)
        return;
    update_checksums(p);
    uint32_t length = deparsed_length(p);
    if (!p->recirculate_list) {
#ifdef TRUNCATES
        if (p->is_truncated && p->truncated_length < length) {
            send_truncated(out, p, length);
            return;
        }
#endif
        uint8_t *frame = batch_add(out, p->port, length);
        if (frame)
            deparse(p, frame);
    } else if (generation < MAX_GENERATIONS) {
        recirculate(engine, out, p, length, generation);
    }
}

static void run_egress(struct engine *engine, struct batch *out, struct phv *p, uint32_t port,
                       unsigned generation)
{
    start_egress(engine, p, port);
    egress(engine, p, false);
    end_egress(engine, out, p, generation);
}

static void end_ingress(struct engine *engine, struct batch *out, struct phv *p, unsigned generation)
{
#ifdef REPEATS_INGRESS
    if (repeat_ingress(engine, out, p, generation))
        return;
#endif
    if (STD(p, mcast_grp)) {
        replicate(engine, out, p, generation);
    } else if (STD(p, egress_spec) != DROP_PORT) {
        STD(p, instance_type) = NORMAL;
        run_egress(engine, out, p, STD(p, egress_spec), generation);
    }
}

static void run_ingress(struct engine *engine, struct batch *out, struct phv *p, struct span frame,
                        unsigned generation)
{
    start_ingress(engine, p, frame);
    ingress(engine, p, false);
    end_ingress(engine, out, p, generation);
}

/* With large tables, most of a packet's time would go in waiting for memory. So packets go in a
 * batch: one asks the cache for what its lookup needs, and the others run meanwhile. Whatever
 * depends on their order, which is registers and all output, is done afterwards, each in its turn. */
enum { IN_INGRESS, PAST_INGRESS, IN_EGRESS, PAST_EGRESS };

#define BATCH_SIZE 16

static __attribute__((noinline)) enum progress advance(struct engine *engine, struct phv *p)
{
    enum progress progress = DONE;
    if (p->phase == IN_INGRESS) {
        if ((progress = ingress(engine, p, true)))
            return progress;
        p->phase = PAST_INGRESS;
        if (STD(p, mcast_grp) || STD(p, egress_spec) == DROP_PORT)
            return DONE;
#ifdef REPEATS_INGRESS
        if (p->clone_list || p->resubmit_list)
            return DONE;
#endif
        STD(p, instance_type) = NORMAL;
        start_egress(engine, p, STD(p, egress_spec));
        p->phase = IN_EGRESS;
        p->resume = 0;
    }
    if (p->phase == IN_EGRESS && !(progress = egress(engine, p, true)))
        p->phase = PAST_EGRESS;
    return progress;
}

static void run_together(struct engine *engine, struct batch *out, const struct arrival *arrivals,
                         uint32_t count)
{
    struct phv all[BATCH_SIZE], *waiting[BATCH_SIZE];
    for (uint32_t i = 0; i < count; i++) {
        struct phv *p = waiting[i] = &all[i];
        clear(p, sizeof *p);
        p->in_batch = true;
        STD(p, ingress_port) = (uint16_t)arrivals[i].port;
        start_ingress(engine, p, (struct span){arrivals[i].frame, arrivals[i].length});
    }
    for (uint32_t left = count, still; left; left = still) {
        still = 0;
        for (uint32_t i = 0; i < left; i++)
            if (advance(engine, waiting[i]) == WAITING)
                waiting[still++] = waiting[i];
    }
    for (struct phv *p = all; p < all + count; p++) {
        p->in_batch = false;
        for (uint32_t i = 0; i < p->owed.count; i++)
            add_count(p->owed.cells[i], p->ingress_length, NULL);
        advance(engine, p);
        if (p->phase == PAST_EGRESS)
            end_egress(engine, out, p, 0);
        else
            end_ingress(engine, out, p, 0);
    }
}

void program(struct engine *engine, struct batch *out, const struct arrival *arrivals,
             uint32_t count)
{
    bool is_large = false;
    for (uint32_t i = 0; count > 1 && i < engine->table_count; i++)
        is_large |= engine->tables[i].count > MANY_ENTRIES;
    for (uint32_t i = 0; is_large && i < count; i += BATCH_SIZE)
        run_together(engine, out, arrivals + i, count - i < BATCH_SIZE ? count - i : BATCH_SIZE);
    for (uint32_t i = 0; !is_large && i < count; i++) {
        struct phv p;
        clear(&p, sizeof p);
        STD(&p, ingress_port) = (uint16_t)arrivals[i].port;
        run_ingress(engine, out, &p, (struct span){arrivals[i].frame, arrivals[i].length}, 0);
    }
}
