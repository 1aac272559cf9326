// What the shared code needs to know of v1model.

const bit<9> CPU_PORT = 255;
// Egress needs some port for a packet that goes round again; nothing leaves by it.
const bit<9> SECOND_PASS_PORT = 255;
const bit<32> CPU_CLONE_SESSION = 1;
const bit<8> KEPT_FOR_SECOND_PASS = 1;
const bit<8> KEPT_BY_COPY = 2;
const bit<8> KEPT_FOR_REREAD = 3;
const bit<8> KEPT_FOR_SERVICE = 4;

#define CONTROLLER_HEADERS "v1model/controller_headers.p4"

// What becomes of a tunnel packet whose UDP checksum is not known to be right.
#define UDP_IN_DOUBT Reason.BAD_UDP_CHECKSUM

#define PORTS 512
#define INTERFACES 4096
#define TUNNELS 32768
#define PREFIX_TUNNELS 4096
#define NEIGHBORS 32768
#define LABELS 1048576
#define NEXT_HOPS 524288
#define NEXT_HOP_BITS 24
#define ROUTES_V4 524288
#define ROUTES_V6 524288
#define GROUPS 262144
#define MEMBERS 4194304
#define ENDPOINTS 131072
#define MAX_COPIES 256
// How many tunnels and LSPs a tunnel's packet may arrive in.
#define MAX_NESTING 3
// How many `lookup` routes a packet may follow.
#define MAX_LOOKUPS 4

#define LARGE_LPM(subtrees)
#define SHORT_KEY
#define DIRECT_COUNTER direct_counter(CounterType.packets_and_bytes)

// The end of a frame that is longer than the packet in it: the rest of the innermost packet, and
// the slack between its end and the outer packet's, and the padding after that. See parser.p4.
header bytes_h {
    varbit<(65535 * 8)> data;
}

#define TARGET_LAST_HEADERS \
    not_ip_h not_ip;        \
    word_h  not_ip_word;    \
    SYN_HEADERS             \
    bytes_h body;           \
    bytes_h slack;          \
    bytes_h padding;

struct sizes_t {
    bit<32> link;  // Tags, and LLC/SNAP or PPPoE.
    bit<32> outer;
    bit<32> labels;
    bit<32> inner;
    bit<32> link_packet;  // What those two say that they carry, with their own 8 bytes.
    bit<32> outer_packet;
    bit<32> inner_packet;
    bit<32> upper;  // What follows the last IP header: its fragment offset, version and protocol.
}

#define UPPER_V4(ip) ((bit<32>)ip.offset << 16 | 0x400 | (bit<32>)ip.protocol)
#define UPPER_V6(ip) (0x600 | (bit<32>)ip.next_header)

#define PARSED(part, bytes) sizes.part = sizes.part + (bytes)
#define NOTE(field, value) sizes.field = value
#define PARSER_LOCALS
#define SUM(part, h)
#define SUMMED(part)
