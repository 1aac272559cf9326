/* A packet's way through v1model, as in BMv2's simple_switch.
 *
 * This ends a generated program, which has defined `struct phv`, STD(p, field) for standard
 * metadata, and the functions that are called here.
 */
#include <stdlib.h>

enum { NORMAL = 0, EGRESS_CLONE = 2, RECIRCULATED = 4, REPLICA = 5 };

/* BMv2 would clone or recirculate for ever. Here a packet's copies end at this depth. */
#define MAX_GENERATIONS 16

static void run_ingress(struct engine *, struct batch *, struct phv *, struct span, unsigned);
static void run_egress(struct engine *, struct batch *, struct phv *, uint32_t, unsigned);

static __attribute__((noinline)) void clone_packet(struct engine *engine, struct batch *out,
                                                   const struct phv *p, unsigned generation)
{
    const struct replicas *replicas = engine->replicas[p->clone_session % CLONE_SESSIONS];
    for (uint32_t i = 0; replicas && i < replicas->count; i++) {
        struct phv copy = *p;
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
        struct phv copy = *p;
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

static void run_egress(struct engine *engine, struct batch *out, struct phv *p, uint32_t port,
                       unsigned generation)
{
    STD(p, egress_port) = (uint16_t)port;
    STD(p, egress_spec) = 0;
    STD(p, packet_length) = p->packet_length;
    egress(engine, p);
    if (p->clone_list && generation < MAX_GENERATIONS)
        clone_packet(engine, out, p, generation);
    if (STD(p, egress_spec) == DROP_PORT)
        return;
    update_checksums(p);
    uint32_t length = deparsed_length(p);
    if (!p->recirculate_list) {
        uint8_t *frame = batch_add(out, port, length);
        if (frame)
            deparse(p, frame);
    } else if (generation < MAX_GENERATIONS) {
        recirculate(engine, out, p, length, generation);
    }
}

static void run_ingress(struct engine *engine, struct batch *out, struct phv *p, struct span frame,
                        unsigned generation)
{
    STD(p, packet_length) = p->packet_length = p->ingress_length = frame.length;
    STD(p, parser_error) = parse(p, frame);
    STD(p, checksum_error) = !verify_checksums(p);
    ingress(engine, p);
    if (STD(p, mcast_grp)) {
        replicate(engine, out, p, generation);
        return;
    }
    if (STD(p, egress_spec) == DROP_PORT)
        return;
    STD(p, instance_type) = NORMAL;
    run_egress(engine, out, p, STD(p, egress_spec), generation);
}

void program(struct engine *engine, struct batch *out, uint32_t port, const uint8_t *frame,
             uint32_t length)
{
    struct phv p = {0};
    STD(&p, ingress_port) = (uint16_t)port;
    run_ingress(engine, out, &p, (struct span){frame, length}, 0);
}
