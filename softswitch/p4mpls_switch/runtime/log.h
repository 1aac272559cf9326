/* What P4's log_msg needs. Its lines go to the switch's standard error. */
#ifndef LOG_H
#define LOG_H

#include <stdio.h>

#include "bits.h"

static inline __attribute__((unused)) void log_unsigned(u128 value)
{
    char digits[40] = {0}, *first = digits + sizeof digits - 1;
    do
        *--first = (char)('0' + value % 10);
    while (value /= 10);
    fputs(first, stderr);
}

static inline __attribute__((unused)) void log_signed(i128 value)
{
    if (value < 0)
        fputc('-', stderr);
    log_unsigned(value < 0 ? -(u128)value : (u128)value);
}

#endif
