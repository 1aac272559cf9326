// A closer look at the IP header that travels on. Few packets need it.
control ReadInnermost(in headers_t hdr, in ingress_t meta, in bit<96> next, inout innermost_t ip) {
    bool has_ports = false;
    bool first = true;  // It is no later fragment.

#define READ(v4, v6, l4)                                          \
    if (v4.isValid()) {                                           \
        ip = { true, (bit<128>)v4.src, (bit<128>)v4.dst,          \
               v4.protocol, 0, v4.more_fragments == 1 || v4.offset != 0, false }; \
        first = v4.offset == 0;                                   \
    } else if (v6.isValid()) {                                    \
        ip = { true, v6.src, v6.dst, v6.next_header, 0, false, false }; \
    }                                                             \
    if (l4.isValid()) {                                           \
        has_ports = true;                                         \
        ip.udp_port = l4.dst;                                     \
    }

    apply {
        if (!meta.opened) {
            READ(hdr.ipv4, hdr.ipv6, hdr.ports)
            if (hdr.ipv6_options.isValid()) {
                ip.protocol = hdr.ipv6_options.next_header;
            } else if (hdr.hop_by_hop.isValid()) {
                ip.protocol = hdr.hop_by_hop.next_header;
            }
        } else if (!meta.parsed.inner_bad && meta.opaque == 0) {
            READ(hdr.inner_ipv4, hdr.inner_ipv6, hdr.inner_ports)
        }

        if (ip.valid && !meta.ipv4
            && (ip.protocol == PROTO_FRAGMENT || ip.protocol == PROTO_HOP_BY_HOP
                || ip.protocol == PROTO_ROUTING || ip.protocol == PROTO_IPV6_OPTIONS)) {
            // One more header of 8 bytes is looked through.
            ip.fragment = ip.protocol == PROTO_FRAGMENT;
            first = ip.fragment ? next[79:67] == 0 : next[87:80] == 0;
            ip.protocol = next[95:88];
            ip.udp_port = next[15:0];
        } else if (!has_ports) {
            ip.udp_port = next[79:64];
        }
        if (ip.protocol != PROTO_UDP || !first) {
            ip.udp_port = 0;
        }
    }
}

// Classifies the packets for the switch itself. One that may be a tunnel's, and came under labels or in
// another tunnel, has those taken off and goes round again.
control ClassifyLocal(inout ingress_t meta, inout options_t option, in innermost_t ip,
                      inout decision_t to, in bit<8> passes) {
    @name("SortEncrypted") ClassifyEncrypted() encrypted;  // P4Info names do not change.

    apply {
        if (meta.opened && option.in_underlay && to.origin != Origin.OWN && passes < MAX_NESTING
            && (ip.tunnel_port || ip.protocol == PROTO_MPLS
                || ip.protocol == PROTO_GRE || ip.protocol == PROTO_IPV4
                || ip.protocol == PROTO_IPV6 || LOOKS_ENCRYPTED(ip))) {
            option.unwrap = true;
            meta.reason = Reason.NONE;
            meta.out_port = SECOND_PASS_PORT;
            to.ttl = to.ip_ttl;
        } else if (ip.fragment) {
            meta.reason = Reason.REASSEMBLY;
        } else if (LOOKS_ENCRYPTED(ip) && !meta.opened && option.in_underlay
                   && to.origin != Origin.OWN) {
            encrypted.apply(meta, ip, to);
        } else if (meta.ipv4 ? ip.protocol == PROTO_ICMP && option.next[95:88] != 8
                             : ip.protocol == PROTO_ICMPV6 && option.next[95:95] == 0) {
            meta.reason = Reason.ERROR_FOR_SWITCH;
        }
    }
}
