// What the controls tell each other. Every field starts as 0.
#ifndef P4MPLS_METADATA
#define P4MPLS_METADATA

#include "types.p4"

// Each target's parser and Verify control fill this in, by the means that it has.
struct parsed_t {
    Encap encap;              // The tunnel header that the packet seems to have.
    bool  stack_read;         // The label stack did not break off.
    bool  neighbor_message;   // An IPv6 neighbour solicitation or advertisement.
    bool  outer_bad;          // Version, lengths or checksum of hdr.ipv4 or hdr.ipv6.
    bool  inner_bad;          // The same, for the inner header.
    bool  tunnel_bad;         // The tunnel's lengths do not cover its headers.
    bool  sum_in_doubt;       // The UDP or GRE header has a checksum not known to be right.
    TARGET_PARSED_FIELDS
}

// Each step reports in a field of its own, so that on a chip it need not wait for the step before.
struct faults_t {
    Reason frame;
    Reason tunnel;
    bool   unknown_label;
    Reason ip;
    Reason route;
}

// Ingress decides all this. Egress reads nothing else, so a target can carry it over in a header.
// That is why it has padding: each small field lies in its byte as it does in a packet, which lets
// a chip copy it in one step.
struct decision_t {
    Origin      origin;
    @padding bit<7> pad0;
    port_t      in_port;
    vrf_t       vrf;
    tunnel_t    tunnel_in;
    bit<16>     payload;        // The ethertype of what is left after the pops.
    bit<32>     flow;           // A hash of the incoming labels and the five-tuple.
    bit<8>      pops;
    next_hop_t  next_hop;
    bit<16>     label_bytes;    // 4 for each label that the next hop pushes.
    bit<16>     lsp_mtu;
    tunnel_t    tunnel;
    neighbor_t  neighbor;       // 0 with a tunnel: its packets take a second pass.
    interface_t out_interface;

    @padding bit<4> pad1;
    bit<3>      tc;             // The class of labels that are pushed.
    bit<1>      bottom;         // 1 if no label is left after the pops.
    bit<8>      ttl;            // The outgoing TTL.

    @padding bit<4> pad2;
    bit<3>      exposed_tc;     // The class of the label that the pops leave on top.
    @padding bit<1> pad3;

    @padding bit<8> pad4;
    bit<6>      dscp;           // These three are those of the IP header that is left.
    bit<2>      ecn;
    @padding bit<1> pad5;
    bit<1>      dont_fragment;
    @padding bit<5> pad6;
    bit<1>      whole;          // As in packet_out_h.

    @padding bit<7> pad7;
    bit<1>      switched;       // A label chose the next hop.
    Encap       encap;

    // As they arrived: the last label that was looked up, and the IP header's TTL and ECN.
    label_t     label;
    @padding bit<4> pad8;
    bit<8>      ip_ttl;
    @padding bit<14> pad9;
    bit<2>      ip_ecn;
}

struct ingress_t {
    parsed_t parsed;
    faults_t fault;
    Reason   reason;
    port_t   out_port;

    bool     known_interface;
    bool     own_mac;
    bool     mpls_enabled;
    bool     zero_checksum_allowed;

    bool     tunnelled;         // It came out of a tunnel that ends here.
    bool     opened;            // No outer IP header travels on: there is none, or it ends here.
    bool     routed;            // The IP header chooses the next hop.
    bit<8>   in_ttl;
    bit<2>   special;           // IPV4_NULL, IPV6_NULL or ROUTER_ALERT.

    // Of the innermost IP header that this switch may look at.
    bool     ipv4;
    bit<32>  dst_v4;
    bit<128> dst_v6;
    bit<16>  source_start;
    bool     martian_source;

    // The IPv4 header that has changed, and needs a new checksum.
    bool     resum_outer;
    bool     resum_inner;

    // Only the controls in options/ read these. A target without them pays nothing for them.
    interface_t in_interface;
    space_t     link_space;
    space_t     space;          // Where the next label is looked up.
    bool        from_boundary;
    bool        to_boundary;
    bool        from_ppp;
    bool        to_ppp;
    bool        to_encrypt;
    bool        inherit_ttl;
    bool        uniform_qos;
    bit<1>      must_be_secured;  // Its tunnel or one of its labels says so.
    bit<1>      opaque;         // What the labels carry must not be taken for IP.
    TARGET_INGRESS_FIELDS
}

// What a tunnel's head does beyond the usual.
struct head_t {
    bool    inherit_ttl;
    bool    fragments;
    bool    limited;
    bit<16> port;
    bit<16> gre_flags;
    bit<16> gre_protocol;
    bit<32> gre_key;
    TARGET_HEAD_FIELDS
}

struct egress_t {
    Reason  reason;
    bit<16> mtu;
    bit<16> size;               // The target says what the pops left. It grows with each header.
    bit<16> excess;
    bit<16> ethertype;          // Of the outermost header so far.
    bit<3>  top_tc;
    bit<14> port_entropy;       // From the target: hashes of `flow` and the pushed labels.
    bit<19> flow_entropy;
    bool    use_entropy;
    bool    inherit_dscp;
    bool    udp_checksum;
    bool    may_fragment;

    // An entry is missing. The controller writes them in an order that prevents that.
    bool    no_mtu;
    bool    no_labels;
    bool    no_tunnel;
    bool    no_mac;
}

#define UNFINISHED(meta) (meta.no_mtu || meta.no_labels || meta.no_tunnel || meta.no_mac)

#endif
