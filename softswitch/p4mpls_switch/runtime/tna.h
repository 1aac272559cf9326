/* A packet's way through our simulation of a Tofino: its ports, and its traffic manager.
 *
 * This ends a generated program, in the place of v1model.h. Ingress and egress share only what they
 * would on the chip: each parses bytes that start with its intrinsic metadata, and deparses bytes.
 * docs/tofino.md says where each fact about the chip comes from.
 */
#include <stdlib.h>

#define TRAFFIC(p, field) (p)->TRAFFIC_##field

#if CHIP == 1
enum { PCIE_PORT = 320, RECIRCULATION_PORT = 68, INGRESS_METADATA = 16 };
#else
enum { PCIE_PORT = 0, RECIRCULATION_PORT = 6, INGRESS_METADATA = 32 };
#endif
enum { EGRESS_METADATA = 6, PORTS_IN_PIPE = 128, PORTS_THAT_EXIST = 72 };
/* A frame has at least LEAST_FRAME bytes, and then its frame check sequence. */
enum { LEAST_FRAME = 60, FCS = 4 };
/* The bits of drop_ctl. */
enum { NO_FORWARDING = 1, NO_COPY_TO_CPU = 2, NO_MIRROR = 4 };

/* A chip would recirculate for ever. Here a frame and its copies get this many passes. */
#define MOST_PASSES 20000
#define LONGEST_HEADER 64

/* One run through ingress or egress that is still to come. */
struct pass {
    struct pass *next;
    bool is_egress;
    /* What egress is told of the packet's length. It includes the frame check sequence. */
    uint32_t pkt_length;
    uint32_t port, length;
    /* The intrinsic metadata, the packet, and four bytes for the frame check sequence. Zeros
     * follow, for a header that breaks off. */
    uint8_t data[];
};

struct passes {
    struct pass *first, **end;
    uint32_t made;
};

static void put16(uint8_t *to, uint32_t value)
{
    to[0] = (uint8_t)(value >> 8);
    to[1] = (uint8_t)value;
}

static struct pass *add_pass(struct passes *passes, uint32_t port, uint32_t length)
{
    bool fits = passes->made++ < MOST_PASSES && length <= 2 * MAX_FRAME;
    struct pass *pass = fits ? calloc(1, sizeof *pass + length + LONGEST_HEADER) : NULL;
    if (pass) {
        pass->port = port;
        pass->length = length;
        put16(pass->data, port);
        *passes->end = pass;
        passes->end = &pass->next;
    }
    return pass;
}

static bool is_recirculation(uint32_t port)
{
    return port % PORTS_IN_PIPE == RECIRCULATION_PORT;
}

static uint32_t with_padding(uint32_t length)
{
    return length < LEAST_FRAME ? LEAST_FRAME : length;
}

/* The sender's MAC has padded a short frame, and the SDK one from the CPU. The parser can read the
 * padding and the frame check sequence. Both are zeros here. */
static void arrive(struct passes *passes, uint32_t port, struct span frame)
{
    uint32_t length = is_recirculation(port) ? frame.length : with_padding(frame.length);
    uint32_t pkt_length = length + FCS;
    struct pass *pass = add_pass(passes, port, INGRESS_METADATA + pkt_length);
    if (pass) {
        append(pass->data + INGRESS_METADATA, frame);
        pass->pkt_length = pkt_length;
    }
}

/* Egress will read `header` and then `packet`, which ends in four bytes of check sequence. */
static void enqueue(struct passes *passes, struct replica to, uint32_t pkt_length,
                    struct span header, struct span packet)
{
    if (to.port % PORTS_IN_PIPE >= PORTS_THAT_EXIST)
        return;
    struct pass *pass = add_pass(passes, to.port, EGRESS_METADATA + header.length + packet.length);
    if (!pass)
        return;
    pass->is_egress = true;
    pass->pkt_length = pkt_length;
    put16(pass->data + 2, to.instance);
    put16(pass->data + 4, pkt_length);
    append(append(pass->data + EGRESS_METADATA, header), packet);
}

/* Whatever is in a packet's last four bytes gives way to a new frame check sequence. */
static void leave(struct passes *passes, struct batch *out, uint32_t port, struct span packet)
{
    struct span frame = {packet.data, packet.length < FCS ? 0 : packet.length - FCS};
    if (is_recirculation(port)) {
        arrive(passes, port, frame);
        return;
    }
    uint32_t padded = port == PCIE_PORT ? frame.length : with_padding(frame.length);
    uint8_t *sent = batch_add(out, port, padded);
    if (sent)
        memset(append(sent, frame), 0, padded - frame.length);
}

/* A copy keeps the length that the packet had at ingress, whatever ingress did to its headers. */
static void manage_traffic(struct engine *engine, struct passes *passes, const struct phv *p,
                           uint32_t pkt_length, struct span packet)
{
    struct span none = {packet.data, 0};
    if (!(TRAFFIC(p, drop_ctl) & NO_COPY_TO_CPU) && TRAFFIC(p, copy_to_cpu))
        enqueue(passes, (struct replica){PCIE_PORT, 0}, pkt_length, none, packet);
    if (TRAFFIC(p, drop_ctl) & NO_FORWARDING)
        return;
    if (TRAFFIC(p, has_port))
        enqueue(passes, (struct replica){TRAFFIC(p, port), 0}, pkt_length, none, packet);
    const struct replicas *group = engine->replicas[CLONE_SESSIONS + TRAFFIC(p, group)];
    for (uint32_t i = 0; group && i < group->count; i++)
        enqueue(passes, group->each[i], pkt_length, none, packet);
}

/* A mirrored packet has a length of its own. */
static void mirror(struct engine *engine, struct passes *passes, uint32_t session,
                   struct span header, struct span packet)
{
    const struct replicas *to = engine->replicas[session % CLONE_SESSIONS];
    for (uint32_t i = 0; to && i < to->count; i++)
        enqueue(passes, to->each[i], header.length + packet.length, header, packet);
}

/* Where a header breaks off, Tofino 1 makes it valid all the same, with zeros for what is missing,
 * and no payload is left. Tofino 2 leaves it as payload. */
static void run_parser(struct phv *p, const struct pass *pass)
{
    struct phv fresh = *p;
    uint32_t error = parse(p, (struct span){pass->data, pass->length});
    if (CHIP == 1 && error == PACKET_TOO_SHORT) {
        const uint8_t *stop = p->payload.data;
        for (uint32_t zeros = 1; zeros <= LONGEST_HEADER && p->payload.data == stop; zeros++) {
            *p = fresh;
            if (parse(p, (struct span){pass->data, pass->length + zeros}) != error)
                break;
        }
        p->payload.length = 0;
    }
    STD(p, parser_error) = error;
}

static void run_pass(struct engine *engine, struct passes *passes, struct batch *out,
                     const struct pass *pass)
{
    uint32_t metadata = pass->is_egress ? EGRESS_METADATA : INGRESS_METADATA;
    struct span came = {pass->data + metadata, pass->length - metadata};
    /* Counters and meters see what the parser does, so in egress not `pkt_length`. */
    struct phv state = {.ingress_length = came.length}, *p = &state;
    TRAFFIC(p, is_egress) = pass->is_egress;
    run_parser(p, pass);
    if (pass->is_egress)
        egress(engine, p, false);
    else
        ingress(engine, p, false);

    uint32_t length = deparsed_length(p);
    uint8_t *deparsed = length < TRAFFIC(p, mirror_bytes) ? NULL : malloc((size_t)length + 1);
    if (!deparsed)
        return;
    deparse(p, deparsed);
    struct span header = {deparsed, TRAFFIC(p, mirror_bytes)};
    struct span packet = {deparsed + header.length, length - header.length};

    if (!pass->is_egress)
        manage_traffic(engine, passes, p, pass->pkt_length, packet);
    else if (!(TRAFFIC(p, drop_ctl) & NO_FORWARDING))
        leave(passes, out, pass->port, packet);
    if (header.length && !(TRAFFIC(p, drop_ctl) & NO_MIRROR))
        mirror(engine, passes, TRAFFIC(p, mirror_session), header,
               TRAFFIC(p, mirror_output) ? packet : came);
    free(deparsed);
}

void program(struct engine *engine, struct batch *out, const struct arrival *arrivals,
             uint32_t count)
{
    for (const struct arrival *each = arrivals; each < arrivals + count; each++) {
        struct passes passes = {.end = &passes.first};
        arrive(&passes, each->port, (struct span){each->frame, each->length});
        for (struct pass *pass = passes.first, *next; pass; pass = next) {
            run_pass(engine, &passes, out, pass);
            next = pass->next;
            free(pass);
        }
    }
}
