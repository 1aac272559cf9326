#include "lanes.h"

#include <stddef.h>

#define TALLY_CHOICES 4

__thread struct lane *own_lane __attribute__((tls_model("initial-exec")));

static void hand_in(struct tally *tally)
{
    __atomic_fetch_add(&tally->cell->packets, tally->counted.packets, __ATOMIC_RELAXED);
    __atomic_fetch_add(&tally->cell->bytes, tally->counted.bytes, __ATOMIC_RELAXED);
    *tally = (struct tally){0};
}

/* A cell has a few places to choose from, or two busy ones could put each other out for ever. */
struct counter *find_tally(struct lane *lane, struct counter *cell)
{
    unsigned index = tally_index(cell);
    struct tally *least = &lane->tallies[index];
    for (unsigned choice = 0; choice < TALLY_CHOICES; choice++) {
        struct tally *tally = &lane->tallies[index ^ choice];
        if (tally->cell == cell)
            return &tally->counted;
        if (tally->counted.packets < least->counted.packets)
            least = tally;
    }
    if (least->cell)
        hand_in(least);
    least->cell = cell;
    lane->has_tallies = true;
    return &least->counted;
}

void hand_in_tallies(struct lane *lane)
{
    for (unsigned i = 0; lane->has_tallies && i < 1 << TALLY_BITS; i++)
        if (lane->tallies[i].cell)
            hand_in(&lane->tallies[i]);
    lane->has_tallies = false;
}
