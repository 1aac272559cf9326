// p4mpls for Tofino 2: the program of Tofino 1, and what the further stages have room for.
#define WITH_BOUNDARY
#define WITH_PIPE_TTL

#include "main.p4"
