/* Match tables. Entries that share a mask share a hash table, and a lookup tries each mask.
 *
 * That one scheme serves exact (one mask), longest-prefix (the prefix length is the priority) and
 * ternary tables. Masks are kept in order of priority, so a lookup stops at the first that matters.
 */
#ifndef TABLES_H
#define TABLES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "pool.h"

#define MAX_KEY_WORDS 8
/* With more entries than this, a lookup is likely to miss the nearest caches. */
#define MANY_ENTRIES 2048

struct entry {
    struct entry *next; /* In the same bucket, by falling priority. */
    uint64_t packets, bytes;
    int32_t priority;
    uint32_t action;
    uint64_t words[]; /* The key, then the action's data. */
};

struct group {
    uint64_t mask[MAX_KEY_WORDS];
    int64_t top_priority;
    struct entry **buckets;
    uint32_t shift; /* 64, less the bits of a bucket's number. */
    size_t count;
};

struct table {
    struct group *groups;
    uint32_t group_count, key_words;
    struct entry *fallback;
    size_t count;
    struct spare *spares; /* All entries of a table have one size. */
};

bool table_insert(struct table *table, const uint64_t *mask, struct entry *entry);
void table_remove(struct table *table, const uint64_t *mask, struct entry *entry);
void table_clear(struct table *table);

static inline struct entry **bucket_of(const struct group *group, const uint64_t *key,
                                       uint32_t words)
{
    uint64_t hash = 0;
    for (uint32_t i = 0; i < words; i++) {
        hash ^= key[i] & group->mask[i];
        hash = (hash ^ hash >> 32) * 0x9E3779B97F4A7C15u;
    }
    return &group->buckets[hash >> group->shift];
}

/* A lookup reads a bucket and then an entry. Step 0 asks the cache for one, and step 1 the other. */
static inline __attribute__((always_inline)) void
table_prefetch(const struct table *table, const uint64_t *key, uint32_t words, unsigned step)
{
    for (uint32_t g = 0; g < table->group_count; g++) {
        if (table->groups[g].count < MANY_ENTRIES / 32)
            continue;
        struct entry **bucket = bucket_of(&table->groups[g], key, words);
        if (!step) {
            __builtin_prefetch(bucket);
        } else { /* A test for NULL would often be mispredicted, and a prefetch cannot fault. */
            __builtin_prefetch(*bucket);
            __builtin_prefetch((void *)((uintptr_t)*bucket + sizeof **bucket + 8 * (words + 2)));
        }
    }
}

/* `words` is a constant where this is inlined, so the loops over it unroll. */
static inline __attribute__((always_inline)) struct entry *
table_lookup(const struct table *table, const uint64_t *key, uint32_t words)
{
    struct entry *best = NULL;
    for (uint32_t g = 0; g < table->group_count; g++) {
        const struct group *group = &table->groups[g];
        if (best && best->priority >= group->top_priority)
            break;
        for (struct entry *entry = *bucket_of(group, key, words); entry; entry = entry->next) {
            uint64_t difference = 0;
            for (uint32_t i = 0; i < words; i++)
                difference |= (key[i] & group->mask[i]) ^ entry->words[i];
            if (!difference) {
                if (!best || entry->priority > best->priority)
                    best = entry;
                break;
            }
        }
    }
    return best;
}

/* Compares the field of two keys that `place` masks. */
static inline int compare_field(const uint64_t *a, const uint64_t *b, const uint64_t *place,
                                uint32_t words)
{
    for (uint32_t i = 0; i < words; i++)
        if ((a[i] ^ b[i]) & place[i])
            return (a[i] & place[i]) < (b[i] & place[i]) ? -1 : 1;
    return 0;
}

/* For a table with ranges. Each takes two fields of the key, which no mask covers: a packet has its
 * value in both, and an entry has its two ends. `places` masks the low and high end of each. */
static inline struct entry *table_lookup_ranges(const struct table *table, const uint64_t *key,
                                                uint32_t words, const uint64_t *places,
                                                uint32_t ranges)
{
    struct entry *best = NULL;
    for (uint32_t g = 0; g < table->group_count; g++) {
        const struct group *group = &table->groups[g];
        struct entry *entry = *bucket_of(group, key, words);
        for (; entry && (!best || entry->priority > best->priority); entry = entry->next) {
            bool matches = !compare_field(key, entry->words, group->mask, words);
            for (uint32_t r = 0; matches && r < ranges; r++)
                matches = compare_field(key, entry->words, places + 2 * r * words, words) >= 0 &&
                          compare_field(key, entry->words, places + (2 * r + 1) * words, words) <= 0;
            if (matches)
                best = entry;
        }
    }
    return best;
}

#endif
