#include "pool.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define HUGE_PAGE ((size_t)2 << 20)

static void *huge_pages(size_t size)
{
    size = (size + HUGE_PAGE - 1) & ~(HUGE_PAGE - 1);
    void *memory = aligned_alloc(HUGE_PAGE, size);
    if (memory)
        madvise(memory, size, MADV_HUGEPAGE);
    return memory;
}

void *large_alloc(size_t size)
{
    if (size < HUGE_PAGE / 8)
        return calloc(1, size);
    void *memory = huge_pages(size);
    return memory ? memset(memory, 0, size) : NULL;
}

void *pool_take(struct pool *pool, struct spare **spares, size_t size)
{
    void *block = *spares;
    if (block) {
        *spares = (*spares)->next;
        return memset(block, 0, size);
    }
    if (size > HUGE_PAGE / 2)
        return NULL;
    if (!pool->chunks || pool->used + size > HUGE_PAGE) {
        /* A switch with few entries touches only the start of its first chunk. */
        struct spare *chunk = pool->chunks ? huge_pages(HUGE_PAGE) : malloc(HUGE_PAGE);
        if (!chunk)
            return NULL;
        pool_give(&pool->chunks, chunk);
        pool->used = 64;
    }
    block = (char *)pool->chunks + pool->used;
    pool->used += size;
    return memset(block, 0, size);
}

void pool_give(struct spare **spares, void *block)
{
    struct spare *spare = block;
    spare->next = *spares;
    *spares = spare;
}

void pool_clear(struct pool *pool)
{
    for (struct spare *chunk; (chunk = pool->chunks); free(chunk))
        pool->chunks = chunk->next;
}
