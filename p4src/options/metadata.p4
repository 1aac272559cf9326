// What the optional controls tell each other. Every field starts as 0.
//
// Each file of this folder is a feature that a target may leave out. `check` refuses its keys there.

#include "pseudowire_types.p4"

// Whole bytes, since BMv2 counts a prefix from the top of its field's first byte.
typedef bit<16> bucket_t;

struct options_t {
    // From the parser: the 12 bytes after the last header that it read, as far as there are any.
    bit<96> next;

    // As in packet_out_h.
    bit<16> member;
    space_t first_space;
    bit<1>  alerted;
    bit<1>  secured;
    bit<1>  clamped;

    bit<8>  alert_depth;    // Where the first router alert lies, counting from 1.
    bit<3>  alert_tc;

    bool    flow_known;     // `flow` has been worked out, or is that of the packet inside.
    bit<16> payload;        // What `payload` is for a member that pushes nothing.
    bit<16> copies;         // If not 0, the packet is replaced by so many copies,
    bool    warning;        // or by itself and a punt.
    bool    only_branch;
    bool    to_group;
    bool    upstream;
    bool    unwrap;
    bool    reread;         // It goes round again, to be parsed as MPLS in UDP.
    bool    bare_gre;       // It leaves as IP in GRE.
    bool    keepalive;
    bool    explicit_null;  // That takes the place of its last label.

    vrf_t   underlay;       // Where it came in, before any tunnel or label led to another VRF.
    bool    in_underlay;    // Tunnels end in the VRF where it is now.

    // The recursive next hop, if there is one, and what it adds to the next hop beneath it.
    next_hop_t recursive;
    bit<16>    own_label_bytes;
    bit<16>    own_mtu;

    pseudowire_t wire;

    // The switch's settings.
    bool    pipe;
    bit<16> max_initially_labeled;
}

// Of the IP header that travels on.
struct innermost_t {
    bool     valid;
    bit<128> src;
    bit<128> dst;
    bit<8>   protocol;
    bit<16>  udp_port;      // The destination port, also of a first fragment; or 0.
    bool     fragment;
    bool     tunnel_port;   // Some tunnel has that port for MPLS in UDP.
}
