// What the Tofino programs add to the shared headers, metadata and parser.

const bit<8> PROTO_HOP_BY_HOP = 0;
const bit<8> PROTO_ROUTING = 43;
const bit<8> PROTO_FRAGMENT = 44;

#define MORE_STATES "tna/states.p4"
#define LAST_IPV4_CASES \
    (0, 0, _): accept;  \
    default: fragment;

#ifdef WITH_BOUNDARY
const bit<16> UDP_PORT_DTLS = 6636;

// An IPv6 extension header of 8 bytes, and the ports behind it. `offset` is a fragment header's.
header extension_h {
    bit<8>  next_header;
    bit<8>  length;
    bit<16> offset;
    bit<32> identification;
    bit<16> src;
    bit<16> dst;
}

#define BOUNDARY_PARSED_FIELDS \
    bool outer_tunnel_port;    \
    bool inner_tunnel_port;
#define OTHER_UDP other_udp
#define MORE_IPV4_CASES (1, 0, PROTO_UDP): first_udp_fragment;
#define MORE_IPV6_CASES                \
    PROTO_FRAGMENT: ipv6_fragment;     \
    PROTO_HOP_BY_HOP: outer_extension; \
    PROTO_ROUTING: outer_extension;
#define INNER_IPV4_UDP_CASES      \
    (0, 0, PROTO_UDP): inner_udp; \
    (1, 0, PROTO_UDP): inner_udp_piece;
#define INNER_IPV6_UDP_CASES           \
    PROTO_UDP: inner_udp;              \
    PROTO_FRAGMENT: inner_ipv6_piece;  \
    PROTO_HOP_BY_HOP: inner_extension; \
    PROTO_ROUTING: inner_extension;    \
    PROTO_IPV6_OPTIONS: inner_extension;
#else
#define BOUNDARY_PARSED_FIELDS
#define OTHER_UDP accept
#define MORE_IPV6_CASES PROTO_FRAGMENT: fragment;
#endif

// All that options/settings.p4 reads.
struct options_t {
    bool    pipe;
    bit<16> max_initially_labeled;
}

#define TARGET_PARSED_FIELDS                                    \
    bool fragment;  /* The outer IP packet is a fragment. */    \
    BOUNDARY_PARSED_FIELDS

#define TARGET_INGRESS_FIELDS                                                      \
    bool       second_pass;                                                        \
    bool       marked;         /* It has the ethertype of the service port, */     \
    bool       forged;         /* and came by another. */                          \
    bool       popped_second;  /* controls/labels.p4 explains these two. */        \
    vrf_t      second_vrf;                                                         \
    next_hop_t tunnel_paths;                                                       \
    bool       at_endpoint;    /* It is from a tunnel's endpoint, or for one. */   \
    options_t  option;
