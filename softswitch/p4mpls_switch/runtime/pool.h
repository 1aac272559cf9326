/* Memory for entries. It lies in huge pages: with small ones, most lookups in a large table would
 * miss the TLB as well as the cache. */
#ifndef POOL_H
#define POOL_H

#include <stddef.h>

/* Blocks of one size that have been given back, each pointing to the next. */
struct spare {
    struct spare *next;
};

struct pool {
    struct spare *chunks;
    size_t used; /* Of the first chunk. */
};

/* Both return zeroed memory, or NULL. What `large_alloc` gives is for `free`. */
void *pool_take(struct pool *pool, struct spare **spares, size_t size);
void *large_alloc(size_t size);
void pool_give(struct spare **spares, void *block);
void pool_clear(struct pool *pool);

#endif
