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
    Reason udp_fault;         // NONE, unless hdr.udp has a checksum that is not known to be right.
}

// Each step reports in a field of its own, so that on a chip it need not wait for the step before.
struct faults_t {
    Reason frame;
    Reason tunnel;
    Reason label;
    Reason ip;
    Reason route;
    Reason headers;  // The first of all these but the route's.
}

// Ingress decides all this. Egress reads nothing else, so a target can carry it over in a header.
struct decision_t {
    Origin      origin;
    bit<16>     in_port;
    vrf_t       vrf;
    tunnel_t    tunnel_in;
    bit<8>      pops;
    bool        switched;       // A label chose the next hop.
    bool        more_labels;    // Labels are left after the pops, so none that is pushed gets S.
    bit<16>     payload;        // The ethertype of what is left after the pops.
    bit<8>      ttl;            // The outgoing TTL.
    bit<3>      tc;             // The class of labels that are pushed.
    bit<3>      exposed_tc;     // The class of the label that the pops leave on top.
    bit<6>      dscp;           // These three are those of the IP header that is left.
    bit<2>      ecn;
    bit<1>      dont_fragment;
    bit<32>     flow;           // A hash of the incoming labels and the five-tuple.
    next_hop_t  next_hop;
    bit<16>     label_bytes;    // 4 for each label that the next hop pushes.
    bit<16>     lsp_mtu;
    tunnel_t    tunnel;
    Encap       encap;
    neighbor_t  neighbor;       // 0 with a tunnel: its packets take a second pass.
    interface_t out_interface;
}

struct ingress_t {
    parsed_t parsed;
    faults_t fault;
    Reason   reason;
    bit<16>  out_port;

    bool     known_interface;
    bool     own_mac;
    bool     mpls_enabled;
    bool     zero_checksum_allowed;

    bool     opened;            // No outer IP header travels on: there is none, or it ends here.
    bool     routed;            // The IP header chooses the next hop.
    label_t  label;             // The last one to be looked up, and its S bit.
    bit<1>   bottom;
    bit<8>   in_ttl;

    // Of the innermost IP header that this switch may look at.
    bool     ipv4;
    bit<32>  dst_v4;
    bit<128> dst_v6;
    bit<16>  source_start;
    bool     martian_source;
    bit<8>   ip_ttl;
    bit<2>   ip_ecn;
}

struct egress_t {
    Reason  reason;
    bit<16> length;             // From the target: the bytes that are left after the pops.
    bit<16> mtu;
    bit<16> size;               // `length`, and all that has been put in front so far.
    bit<16> excess;
    bit<1>  bottom;             // The S bit of the last label that is pushed.
    bit<16> ethertype;          // Of the outermost header so far.
    bit<3>  top_tc;
    bit<32> entropy;            // From the target: a hash of `flow` and the pushed labels.
    bool    use_entropy;
    bool    inherit_dscp;
    bool    udp_checksum;
    bool    may_fragment;
}

#endif
