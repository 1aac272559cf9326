#include "tables.h"

#include <stdlib.h>
#include <string.h>

static size_t bucket_count(const struct group *group)
{
    return (size_t)1 << (64 - group->shift);
}

static void link_entry(struct group *group, uint32_t words, struct entry *entry)
{
    struct entry **at = bucket_of(group, entry->words, words);
    while (*at && (*at)->priority > entry->priority)
        at = &(*at)->next;
    entry->next = *at;
    *at = entry;
}

/* Without the memory to grow, the group stays as it is, and is only slower. */
static void grow(struct group *group, uint32_t words)
{
    size_t count = bucket_count(group);
    struct entry **old = group->buckets, **larger = large_alloc(2 * count * sizeof *larger);
    if (!larger)
        return;
    group->buckets = larger;
    group->shift--;
    for (size_t i = 0; i < count; i++)
        for (struct entry *entry = old[i], *next; entry; entry = next) {
            next = entry->next;
            link_entry(group, words, entry);
        }
    free(old);
}

static struct group *find_group(struct table *table, const uint64_t *mask)
{
    for (uint32_t g = 0; g < table->group_count; g++)
        if (!memcmp(table->groups[g].mask, mask, table->key_words * sizeof *mask))
            return &table->groups[g];
    return NULL;
}

static struct group *add_group(struct table *table, const uint64_t *mask)
{
    struct group group = {.top_priority = INT64_MIN, .shift = 61};
    struct group *groups = realloc(table->groups, (table->group_count + 1) * sizeof group);
    if (!groups)
        return NULL;
    table->groups = groups;
    if (!(group.buckets = calloc(bucket_count(&group), sizeof *group.buckets)))
        return NULL;
    memcpy(group.mask, mask, table->key_words * sizeof *mask);
    groups[table->group_count] = group;
    return &groups[table->group_count++];
}

bool table_insert(struct table *table, const uint64_t *mask, struct entry *entry)
{
    struct group *group = find_group(table, mask);
    if (!group && !(group = add_group(table, mask)))
        return false;
    table->count++;
    if (++group->count > bucket_count(group) / 4)
        grow(group, table->key_words);
    link_entry(group, table->key_words, entry);
    if (entry->priority > group->top_priority)
        group->top_priority = entry->priority;
    for (; group > table->groups && group[-1].top_priority < group->top_priority; group--) {
        struct group before = group[-1];
        group[-1] = *group;
        *group = before;
    }
    return true;
}

void table_remove(struct table *table, const uint64_t *mask, struct entry *entry)
{
    struct group *group = find_group(table, mask);
    struct entry **at = bucket_of(group, entry->words, table->key_words);
    while (*at != entry)
        at = &(*at)->next;
    *at = entry->next;
    table->count--;
    if (!--group->count) {
        free(group->buckets);
        size_t later = (size_t)(&table->groups[--table->group_count] - group);
        memmove(group, group + 1, later * sizeof *group);
    }
}

/* The entries themselves are the pool's. */
void table_clear(struct table *table)
{
    for (uint32_t g = 0; g < table->group_count; g++)
        free(table->groups[g].buckets);
    free(table->groups);
}
