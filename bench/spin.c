/* Runs frames in memory through a loaded program, in bursts, as its ports would. */
#include "engine.h"

/* Returns how many frames left by `way_out`. */
uint64_t spin(struct engine *engine, struct lane *lane, struct batch *out, uint32_t way_in,
              uint32_t way_out, const uint8_t *frames, uint32_t count, uint32_t size)
{
    uint64_t left = 0;
    struct arrival burst[BURST];
    for (uint32_t done = 0; done < count;) {
        uint32_t n = 0;
        for (; n < BURST && done < count; n++, done++)
            burst[n] = (struct arrival){frames + (size_t)done * size, size, way_in};
        out->used = 0;
        engine_run(engine, lane, out, burst, n);
        engine_end_burst(engine, lane);
        for (size_t at = 0; at < out->used;) {
            const struct record *record = (const struct record *)(out->data + at);
            left += record->port == way_out;
            at += record_size(record->length);
        }
    }
    return left;
}
