// The headers, in the order in which they are sent.
#ifndef P4MPLS_HEADERS
#define P4MPLS_HEADERS

#include "types.p4"

// `packet_in_h` and `packet_out_h`.
#include CONTROLLER_HEADERS

header ethernet_h {
    mac_t dst;
    mac_t src;
}

header vlan_h {
    bit<16> tpid;
    bit<4>  priority;
    bit<12> id;
}

// A header of its own, so that it is the same field with and without a tag.
header ethertype_h {
    bit<16> value;
}

header mpls_h {
    label_t label;
    bit<3>  tc;
    bit<1>  bottom;
    bit<8>  ttl;
}

header ipv4_h {
    bit<4>  version;
    bit<4>  ihl;
    bit<6>  dscp;
    bit<2>  ecn;
    bit<16> total_length;
    bit<16> identification;
    bit<1>  reserved;
    bit<1>  dont_fragment;
    bit<1>  more_fragments;
    bit<13> offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

// The fields that the checksum covers, in any order of whole words.
#define IPV4(ip)                                                                          \
    ip.version, ip.ihl, ip.dscp, ip.ecn, ip.total_length, ip.identification, ip.reserved, \
    ip.dont_fragment, ip.more_fragments, ip.offset, ip.ttl, ip.protocol, ip.src, ip.dst

header ipv4_options_h {
    varbit<320> data;
}

header ipv6_h {
    bit<4>   version;
    bit<6>   dscp;
    bit<2>   ecn;
    bit<20>  flow_label;
    bit<16>  payload_length;
    bit<8>   next_header;
    bit<8>   hop_limit;
    bit<128> src;
    bit<128> dst;
}

// The 8-byte destination options header that carries RFC 2473's encapsulation limit.
header ipv6_options_h {
    bit<8>  next_header;
    bit<8>  length;
    bit<48> data;
}

// TCP, UDP and SCTP all begin with these. `udp_h` is the rest of a UDP header.
header ports_h {
    bit<16> src;
    bit<16> dst;
}

header udp_h {
    bit<16> length;
    bit<16> checksum;
}

header gre_h {
    bit<16> flags;
    bit<16> protocol;
}

// What this switch puts in front of a packet.
struct added_t {
    ipv4_h  ipv4;
    ipv6_h  ipv6;
    ports_h ports;
    udp_h   udp;
    gre_h   gre;
    TARGET_ADDED_HEADERS
    mpls_h  label1;
    mpls_h  label2;
    mpls_h  label3;
    mpls_h  label4;
    TARGET_ADDED_LABELS
}

// In front of each frame on the service port, so that network cards and Linux take it for Ethernet.
// Both addresses are 0. The ethertype is one that IEEE 802 keeps for local use.
header service_h {
    mac_t   dst;
    mac_t   src;
    bit<16> ethertype;
}

const bit<16> ETHERTYPE_SERVICE = 0x88B5;

// A frame as it arrived. `ipv4` or `ipv6` is the IP header directly after Ethernet, whether or
// not it is a tunnel's; the inner ones lie under labels or inside IP-in-IP.
struct headers_t {
    TARGET_FIRST_HEADERS
    packet_in_h           packet_in;
    packet_out_h          packet_out;
    ethernet_h            ethernet;
    vlan_h                vlan;
    TARGET_LINK_HEADERS
    ethertype_h           ethertype;
    added_t               added;
    ipv4_h                ipv4;
    ipv4_options_h        ipv4_options;
    ipv6_h                ipv6;
    TARGET_HOP_BY_HOP
    ipv6_options_h        ipv6_options;
    TARGET_IPV6_HEADERS
    ports_h               ports;
    udp_h                 udp;
    gre_h                 gre;
    TARGET_GRE_HEADERS
    mpls_h[LABELS_PARSED] mpls;
    ipv4_h                inner_ipv4;
    ipv4_options_h        inner_ipv4_options;
    ipv6_h                inner_ipv6;
    ports_h               inner_ports;
    TARGET_LAST_HEADERS
}

#endif
