// Reads a frame from its Ethernet header to the innermost ports.
//
// It reads whatever looks like a tunnel or like IP, and judges nothing. A payload that only looks
// like IP is sent on as it was read, and one that breaks off just leaves its header invalid.
//
// A target listens in through macros, which may be empty. With PARSED it can add up the sizes of
// the `outer` headers, the `labels` and the `inner` headers, and note the sizes that the two IP
// packets claim. With NOTE it learns what follows the last IP header. With SUM and SUMMED it can
// verify the IPv4 headers' checksums. It can read more than this file does, by naming states of its
// own for AFTER_TAG, LONG_IPV6_OPTIONS and the macros that begin with OTHER, or by the cases
// of the macros that end in CASES.
#ifndef P4MPLS_PARSER
#define P4MPLS_PARSER

#include "headers.p4"
#include "metadata.p4"

#ifndef LAST_IPV4_CASES
#define LAST_IPV4_CASES default: accept;
#endif

parser FrameParser(packet_in pkt, out headers_t hdr, inout parsed_t parsed,
                   inout sizes_t sizes) {
    PARSER_LOCALS

    state start {
        pkt.extract(hdr.ethernet);
        transition select(pkt.lookahead<bit<16>>()) {
            ETHERTYPE_VLAN: vlan;
            OTHER_TAGS
            default: OTHER_LINK;
        }
    }

    state vlan {
        pkt.extract(hdr.vlan);
        PARSED(link, 4);
        transition AFTER_TAG;
    }

    state ethertype {
        pkt.extract(hdr.ethertype);
        transition select(hdr.ethertype.value) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            ETHERTYPE_MPLS: label;
            ETHERTYPE_UPSTREAM: label;
            default: accept;
        }
    }

    state ipv4 {
        pkt.extract(hdr.ipv4);
        SUM(outer, hdr.ipv4);
        PARSED(outer, 20);
        PARSED(outer_packet, (bit<32>)hdr.ipv4.total_length);
        transition select(hdr.ipv4.ihl) {
            5: ipv4_payload;
            0 .. 4: accept;
            default: ipv4_options;
        }
    }

    state ipv4_options {
        pkt.extract(hdr.ipv4_options, (bit<32>)(hdr.ipv4.ihl - 5) * 32);
        SUM(outer, hdr.ipv4_options);
        PARSED(outer, ((bit<32>)hdr.ipv4.ihl - 5) * 4);
        transition ipv4_payload;
    }

    // No fragment, not even the first, is looked into: all of them must hash alike, and none may
    // be decapsulated.
    state ipv4_payload {
        SUMMED(outer);
        NOTE(upper, UPPER_V4(hdr.ipv4));
        transition select(hdr.ipv4.more_fragments, hdr.ipv4.offset, hdr.ipv4.protocol) {
#ifdef MORE_IPV4_CASES
            MORE_IPV4_CASES
#endif
            (0, 0, PROTO_UDP): udp;
            (0, 0, PROTO_TCP): ports;
            (0, 0, PROTO_SCTP): ports;
            (0, 0, PROTO_GRE): gre;
            (0, 0, PROTO_MPLS): mpls_in_ip;
            (0, 0, PROTO_IPV4): ipv4_in_ip;
            (0, 0, PROTO_IPV6): ipv6_in_ip;
            LAST_IPV4_CASES
        }
    }

    state ipv6 {
        pkt.extract(hdr.ipv6);
        PARSED(outer, 40);
        PARSED(outer_packet, (bit<32>)hdr.ipv6.payload_length + 40);
        NOTE(upper, UPPER_V6(hdr.ipv6));
        transition select(hdr.ipv6.next_header) {
#ifdef MORE_IPV6_CASES
            MORE_IPV6_CASES
#endif
            PROTO_UDP: udp;
            PROTO_TCP: ports;
            PROTO_SCTP: ports;
            PROTO_GRE: gre;
            PROTO_MPLS: mpls_in_ip;
            PROTO_IPV4: ipv4_in_ip;
            PROTO_IPV6: ipv6_in_ip;
            PROTO_ICMPV6: icmpv6;
            PROTO_IPV6_OPTIONS: ipv6_options;
            default: OTHER_IPV6;
        }
    }

    state ipv6_options {
        pkt.extract(hdr.ipv6_options);
        PARSED(outer, 8);
        NOTE(upper, UPPER_V6(hdr.ipv6_options));
        transition select(hdr.ipv6_options.length, hdr.ipv6_options.next_header) {
            (0, PROTO_UDP): udp;
            (0, PROTO_GRE): gre;
            (0, PROTO_MPLS): mpls_in_ip;
            (0, PROTO_IPV4): ipv4_in_ip;
            (0, PROTO_IPV6): ipv6_in_ip;
            default: LONG_IPV6_OPTIONS;
        }
    }

    state icmpv6 {
        transition select(pkt.lookahead<bit<8>>()) {
            135: neighbor_message;
            136: neighbor_message;
            default: accept;
        }
    }

    state neighbor_message {
        parsed.neighbor_message = true;
        transition accept;
    }

    state ports {
        pkt.extract(hdr.ports);
        PARSED(outer, 4);
        transition accept;
    }

    state udp {
        pkt.extract(hdr.ports);
        PARSED(outer, 4);
        transition select(hdr.ports.dst) {
            UDP_PORT_MPLS: mpls_in_udp;
            default: OTHER_UDP;
        }
    }

    state mpls_in_udp {
        parsed.encap = Encap.MPLS_UDP;
        pkt.extract(hdr.udp);
        PARSED(outer, 4);
        transition label;
    }

    // RFC 2784 2.3: bits 6 to 12 are ignored on receipt; the other flags and the version count.
    state gre {
        pkt.extract(hdr.gre);
        PARSED(outer, 4);
        transition select(hdr.gre.flags, hdr.gre.protocol) {
            (0 &&& 0xFC07, ETHERTYPE_MPLS): mpls_in_gre;
            default: OTHER_GRE;
        }
    }

    state mpls_in_gre {
        parsed.encap = Encap.MPLS_GRE;
        transition label;
    }

    state mpls_in_ip {
        parsed.encap = Encap.MPLS_IP;
        transition label;
    }

    state ipv4_in_ip {
        parsed.encap = Encap.IPIP;
        transition inner_ipv4;
    }

    state ipv6_in_ip {
        parsed.encap = Encap.IPIP;
        transition inner_ipv6;
    }

#define LABEL_STATE(name, index, deeper)            \
    state name {                                    \
        pkt.extract(hdr.mpls[index]);               \
        PARSED(labels, 4);                          \
        transition select(hdr.mpls[index].bottom) { \
            1: under_labels;                        \
            default: deeper;                        \
        }                                           \
    }

    LABEL_STATE(label, 0, label2)
    LABEL_STATE(label2, 1, label3)
    LABEL_STATE(label3, 2, label4)
    LABEL_STATE(label4, 3, label5)
    LABEL_STATE(label5, 4, label6)
    LABEL_STATE(label6, 5, label7)
    LABEL_STATE(label7, 6, label8)
    LABEL_STATE(label8, 7, deep_stack)

    state deep_stack {
        parsed.stack_read = true;
        transition accept;
    }

    state under_labels {
        parsed.stack_read = true;
        transition select(pkt.lookahead<bit<4>>()) {
            4: inner_ipv4;
            6: inner_ipv6;
            default: accept;
        }
    }

    state inner_ipv4 {
        pkt.extract(hdr.inner_ipv4);
        SUM(inner, hdr.inner_ipv4);
        PARSED(inner, 20);
        PARSED(inner_packet, (bit<32>)hdr.inner_ipv4.total_length);
        transition select(hdr.inner_ipv4.ihl) {
            5: inner_ipv4_payload;
            0 .. 4: accept;
            default: inner_ipv4_options;
        }
    }

    state inner_ipv4_options {
        pkt.extract(hdr.inner_ipv4_options, (bit<32>)(hdr.inner_ipv4.ihl - 5) * 32);
        SUM(inner, hdr.inner_ipv4_options);
        PARSED(inner, ((bit<32>)hdr.inner_ipv4.ihl - 5) * 4);
        transition inner_ipv4_payload;
    }

    state inner_ipv4_payload {
        SUMMED(inner);
        NOTE(upper, UPPER_V4(hdr.inner_ipv4));
        transition select(hdr.inner_ipv4.more_fragments, hdr.inner_ipv4.offset,
                          hdr.inner_ipv4.protocol) {
#ifdef INNER_IPV4_UDP_CASES
            INNER_IPV4_UDP_CASES
#else
            (0, 0, PROTO_UDP): inner_ports;
#endif
            (0, 0, PROTO_TCP): inner_ports;
            (0, 0, PROTO_SCTP): inner_ports;
            default: accept;
        }
    }

    state inner_ipv6 {
        pkt.extract(hdr.inner_ipv6);
        PARSED(inner, 40);
        PARSED(inner_packet, (bit<32>)hdr.inner_ipv6.payload_length + 40);
        NOTE(upper, UPPER_V6(hdr.inner_ipv6));
        transition select(hdr.inner_ipv6.next_header) {
#ifdef INNER_IPV6_UDP_CASES
            INNER_IPV6_UDP_CASES
#else
            PROTO_UDP: inner_ports;
#endif
            PROTO_TCP: inner_ports;
            PROTO_SCTP: inner_ports;
            default: accept;
        }
    }

    state inner_ports {
        pkt.extract(hdr.inner_ports);
        PARSED(inner, 4);
        transition accept;
    }

#ifdef MORE_STATES
#include MORE_STATES
#endif
}

#endif
