// More states for FrameParser: two tags, LLC/SNAP, PPPoE, hop-by-hop and long destination options,
// other UDP ports, and GRE with optional fields or bare IP.

// IEEE 802.1ad. Its type is taken only for the outer of two tags.
state service_tag {
    transition select(pkt.lookahead<bit<48>>()[15:0]) {
        ETHERTYPE_VLAN: vlan;
        default: ethertype;
    }
}

state after_tag {
    parsed.vlans = (bit<24>)hdr.vlan.id;
    transition select(pkt.lookahead<bit<16>>()) {
        ETHERTYPE_VLAN: inner_tag;
        default: other_link;
    }
}

state inner_tag {
    pkt.extract(hdr.inner_vlan);
    PARSED(link, 4);
    parsed.vlans = hdr.inner_vlan.id ++ hdr.vlan.id;
    transition other_link;
}

// RFC 3032 5.
state other_link {
    transition select(pkt.lookahead<bit<16>>()) {
        0 .. 1500: llc;
        ETHERTYPE_PPPOE_SESSION: ppp;
        default: ethertype;
    }
}

state llc {
    transition select(pkt.lookahead<bit<80>>()[63:0]) {
        0xAAAA030000008847: snap;
        0xAAAA030000008848: snap;
        default: ethertype;
    }
}

state snap {
    pkt.extract(hdr.snap);
    PARSED(link, 8);
    PARSED(link_packet, (bit<32>)hdr.snap.length);
    transition ethertype;
}

// RFC 3032 4.3. The other controls see the ethertype that stands for the protocol; ppp.p4 puts the
// protocol back. Frames of PPP's own protocols are left as they are.
state ppp {
    transition select(pkt.lookahead<bit<80>>()[79:48], pkt.lookahead<bit<80>>()[15:0]) {
        (PPPOE_START, PPP_IPV4): ppp_ipv4;
        (PPPOE_START, PPP_IPV6): ppp_ipv6;
        (PPPOE_START, PPP_MPLS): ppp_mpls;
        default: ethertype;
    }
}

#define PPP_STATE(name, kind, next)                         \
    state name {                                            \
        pkt.extract(hdr.pppoe);                             \
        pkt.extract(hdr.ethertype);                         \
        hdr.ethertype.value = kind;                         \
        PARSED(link, 8);                                    \
        PARSED(link_packet, (bit<32>)hdr.pppoe.length + 6); \
        transition next;                                    \
    }

PPP_STATE(ppp_ipv4, ETHERTYPE_IPV4, ipv4)
PPP_STATE(ppp_ipv6, ETHERTYPE_IPV6, ipv6)
PPP_STATE(ppp_mpls, ETHERTYPE_MPLS, label)

state other_ipv6 {
    transition select(hdr.ipv6.next_header) {
        PROTO_HOP_BY_HOP: before_hop_by_hop;
        default: accept;
    }
}

// RFC 8200 4.3. It is read only where a tunnel's header may lie beyond it.
state before_hop_by_hop {
    transition select(pkt.lookahead<bit<8>>()) {
        PROTO_UDP: hop_by_hop;
        PROTO_GRE: hop_by_hop;
        PROTO_MPLS: hop_by_hop;
        PROTO_IPV4: hop_by_hop;
        PROTO_IPV6: hop_by_hop;
        PROTO_IPV6_OPTIONS: hop_by_hop;
        default: accept;
    }
}

state hop_by_hop {
    pkt.extract(hdr.hop_by_hop, (bit<32>)pkt.lookahead<bit<16>>()[7:0] * 64 + 48);
    PARSED(outer, (bit<32>)hdr.hop_by_hop.length * 8 + 8);
    NOTE(upper, UPPER_V6(hdr.hop_by_hop));
    transition select(hdr.hop_by_hop.next_header) {
        PROTO_UDP: udp;
        PROTO_GRE: gre;
        PROTO_MPLS: mpls_in_ip;
        PROTO_IPV4: ipv4_in_ip;
        PROTO_IPV6: ipv6_in_ip;
        default: ipv6_options;
    }
}

state long_ipv6_options {
    pkt.extract(hdr.more_options, (bit<32>)hdr.ipv6_options.length * 64);
    PARSED(outer, (bit<32>)hdr.ipv6_options.length * 8);
    transition select(hdr.ipv6_options.next_header) {
        PROTO_UDP: udp;
        PROTO_GRE: gre;
        PROTO_MPLS: mpls_in_ip;
        PROTO_IPV4: ipv4_in_ip;
        PROTO_IPV6: ipv6_in_ip;
        default: accept;
    }
}

state other_udp {
    transition select(parsed.other_port) {
        true: mpls_on_other_port;
        default: accept;
    }
}

state mpls_on_other_port {
    parsed.gre = (bit<35>)hdr.ports.dst;
    transition mpls_in_udp;
}

// RFC 2890 2 and RFC 5332 6. The version must be 0, and RFC 1701's routing is refused.
state other_gre {
    transition select(hdr.gre.flags, hdr.gre.protocol) {
        (0 &&& 0x4C07, ETHERTYPE_MPLS): gre_fields;
        (0 &&& 0x4C07, ETHERTYPE_UPSTREAM): gre_upstream;
        (0 &&& 0x4C07, ETHERTYPE_IPV4): gre_bare;
        (0 &&& 0x4C07, ETHERTYPE_IPV6): gre_bare;
        default: accept;
    }
}

state gre_upstream {
    parsed.gre[33:33] = 1;
    transition gre_fields;
}

state gre_bare {
    parsed.gre[34:34] = 1;
    transition gre_fields;
}

state gre_fields {
    transition select(hdr.gre.flags) {
        GRE_CHECKSUM &&& GRE_CHECKSUM: gre_checksum;
        default: after_gre_checksum;
    }
}

state gre_checksum {
    pkt.extract(hdr.gre_checksum);
    PARSED(outer, 4);
    transition after_gre_checksum;
}

state after_gre_checksum {
    transition select(hdr.gre.flags) {
        GRE_KEYED &&& GRE_KEYED: gre_key;
        default: after_gre_key;
    }
}

state gre_key {
    pkt.extract(hdr.gre_key);
    PARSED(outer, 4);
    parsed.gre[32:0] = 1w1 ++ hdr.gre_key.value;
    transition after_gre_key;
}

state after_gre_key {
    transition select(hdr.gre.flags) {
        GRE_SEQUENCE &&& GRE_SEQUENCE: gre_sequence;
        default: gre_payload;
    }
}

state gre_sequence {
    pkt.extract(hdr.gre_sequence);
    PARSED(outer, 4);
    transition gre_payload;
}

// Bare IP in GRE is IP-in-IP to every later step (RFC 2784, RFC 7676).
state gre_payload {
    transition select(hdr.gre.protocol) {
        ETHERTYPE_IPV4: ipv4_in_ip;
        ETHERTYPE_IPV6: ipv6_in_ip;
        default: mpls_in_gre;
    }
}
