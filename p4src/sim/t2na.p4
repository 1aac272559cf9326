// One stand-in serves both chips, and tells them apart by __TARGET_TOFINO__.
#include "tna.p4"
