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

#define MAX_KEY_WORDS 8

struct entry {
    struct entry *next; /* In the same bucket, by falling priority. */
    int64_t priority;
    uint64_t packets, bytes;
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

#endif
