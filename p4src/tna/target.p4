// What the shared code needs to know of Tofino 1 and 2. Ports are the chip's own numbers.

#if __TARGET_TOFINO__ == 1
// The PCIe port of a chip with two pipes, and of one with four.
#define CASE_CPU_PORTS(next) 192: next; 320: next;
#define IS_CPU_PORT(port) (port == 192 || port == 320)
#define RECIRCULATION_PORT 68
#else
#define CASE_CPU_PORTS(next) 0: next;
#define IS_CPU_PORT(port) (port == 0)
#define RECIRCULATION_PORT 6
#endif

const PortId_t SECOND_PASS_PORT = RECIRCULATION_PORT;
const MirrorId_t CPU_MIRROR_SESSION = 1;
const MirrorId_t SERVICE_MIRROR_SESSION = 2;
const MirrorType_t MIRROR_TO_CPU = 1;

// What becomes of a tunnel packet whose UDP checksum is not known to be right.
#define UDP_IN_DOUBT Reason.VERIFY_CHECKSUM

#define PORTS 512
#define INTERFACES 512
#define TUNNELS 2048
#define PREFIX_TUNNELS 256
#define NEIGHBORS 4096
#define LABELS 16384
#define NEXT_HOPS 40960
#define NEXT_HOP_BITS 16
#define ROUTES_V4 34816
#define ROUTES_V6 9216
#define MEMBERS 8192
#define TUNNEL_MEMBERS 4096
#define ENDPOINTS 3072

// Routes lie in SRAM, with an index in TCAM. All in TCAM they would take three stages, and not two.
// The partitions do not fill evenly, so the controller counts on half of these tables' size.
#define LARGE_LPM(subtrees) @alpm(1) @alpm_partitions(1024) @alpm_subtrees_per_partition(subtrees)
// In SRAM, a key this short is all address and no match, and the assembler crashes on that.
#define SHORT_KEY @ternary(1)
#define DIRECT_COUNTER DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES)

#define CONTROLLER_HEADERS "tna/controller_headers.p4"

#include "additions.p4"

// The chip has no room for the rest of what options/ adds to the headers, the parser and the keys.
#define TARGET_FIRST_HEADERS
#define TARGET_LINK_HEADERS
#define TARGET_HOP_BY_HOP
#define TARGET_IPV6_HEADERS
#define TARGET_GRE_HEADERS
#define TARGET_ADDED_HEADERS
#define TARGET_ADDED_LABELS
#define TARGET_LAST_HEADERS
#define TARGET_HEAD_FIELDS
#define MORE_PUSHES
#define MORE_HEADS
#define MORE_ROUTES
#define OTHER_TAGS
#define AFTER_TAG ethertype
#define OTHER_LINK ethertype
#define OTHER_IPV6 accept
#define OTHER_GRE accept
#define LONG_IPV6_OPTIONS accept
#define VLAN_KEY hdr.vlan.id
#define SPACE_KEY
#define NOTE_SECOND_LOOKUP
#define NOTE_LAST_LOOKUP
#define GRE_KEY
#define UNDERLAY_KEY
#define MAY_BE_UNDERLAY(vrf) vrf == DEFAULT_VRF

#define LOOKED_UP(index) hdr.mpls[index]
#define DEPTH(index) (index + 1)
#define CLASS_BENEATH(index) hdr.mpls[index + 1].tc

struct sizes_t {
    bool outer_sum_bad;
    bool inner_sum_bad;
}

#define PARSED(part, bytes)
#define NOTE(field, value)
#define PARSER_LOCALS Checksum() outer_sum; Checksum() inner_sum;
#define SUM(part, h) part##_sum.add(h)
#define SUMMED(part) sizes.part##_sum_bad = part##_sum.verify()
