// The IP header that travels on: the only one, or the one under the tunnel header and the labels.

#define READ_IPV4(ip)                    \
    to.payload = ETHERTYPE_IPV4;         \
    to.dscp = ip.dscp;                   \
    to.dont_fragment = ip.dont_fragment; \
    meta.ipv4 = true;                    \
    meta.dst_v4 = ip.dst;                \
    meta.source_start = ip.src[31:16];   \
    meta.ip_ttl = ip.ttl;                \
    meta.ip_ecn = ip.ecn;

#define READ_IPV6(ip)                    \
    to.payload = ETHERTYPE_IPV6;         \
    to.dscp = ip.dscp;                   \
    meta.dst_v6 = ip.dst;                \
    meta.source_start = ip.src[127:112]; \
    meta.ip_ttl = ip.hop_limit;          \
    meta.ip_ecn = ip.ecn;

// Reads it before the labels are looked up, in case they all end here.
control IpHeader(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    apply {
        if (meta.opened) {
            if (hdr.inner_ipv4.isValid()) {
                READ_IPV4(hdr.inner_ipv4)
            } else if (hdr.inner_ipv6.isValid()) {
                READ_IPV6(hdr.inner_ipv6)
            } else {
                meta.fault.ip = Reason.NOT_IP;
            }
        } else if (hdr.ipv4.isValid()) {
            READ_IPV4(hdr.ipv4)
        } else if (hdr.ipv6.isValid()) {
            READ_IPV6(hdr.ipv6)
        } else {
            meta.fault.ip = Reason.MALFORMED;
        }
    }
}

control IpCheck(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    bit<2> outer_ecn = ECN_NOT_ECT;

    @hidden
    action martian() {
        meta.martian_source = true;
    }

    // RFC 1812 5.3.7, RFC 3927 2.7 and RFC 4291 2.5.
    @hidden
    table source_check {
        key = {
            meta.ipv4: ternary;
            meta.source_start: ternary;
        }
        actions = { martian; NoAction; }
        const default_action = NoAction;
        const entries = {
            (true, 0x0000 &&& 0xFF00): martian();   // 0/8
            (true, 0x7F00 &&& 0xFF00): martian();   // 127/8
            (true, 0xA9FE): martian();              // 169.254/16
            (true, 0xE000 &&& 0xE000): martian();   // 224/3
            (false, 0x0000): martian();             // ::/16
            (false, 0xFE80 &&& 0xFFC0): martian();  // fe80::/10
            (false, 0xFF00 &&& 0xFF00): martian();  // ff00::/8
        }
    }

    @hidden
    action keep_ecn() {
        to.ecn = meta.ip_ecn;
    }

    @hidden
    action mark_ecn(bit<2> ecn) {
        to.ecn = ecn;
    }

    @hidden
    action ecn_violation() {
        meta.fault.ip = Reason.ECN_VIOLATION;
    }

    // RFC 6040 4.2: the tail of an IP-in-IP tunnel carries congestion marks inward.
    @hidden
    table ecn_decapsulation {
        key = {
            meta.opened: ternary;
            outer_ecn: ternary;
            meta.ip_ecn: ternary;
        }
        actions = { keep_ecn; mark_ecn; ecn_violation; }
        const default_action = keep_ecn;
        const entries = {
            (true, ECN_CE, ECN_NOT_ECT): ecn_violation();
            (true, ECN_CE, _): mark_ecn(ECN_CE);
            (true, ECN_ECT_1, ECN_ECT_0): mark_ecn(ECN_ECT_1);
        }
    }

    apply {
        if (meta.parsed.encap == Encap.IPIP) {
            outer_ecn = hdr.ipv4.isValid() ? hdr.ipv4.ecn : hdr.ipv6.ecn;
        }
        source_check.apply();
        if (meta.opened && meta.parsed.inner_bad) {
            meta.fault.ip = Reason.BAD_IP_HEADER;
        } else {
            ecn_decapsulation.apply();
        }

        // RFC 3032 2.4.1: the incoming TTL is the top label's, however many are popped.
        if (meta.opened && hdr.mpls[0].isValid()) {
            meta.in_ttl = hdr.mpls[0].ttl;
        } else {
            meta.in_ttl = meta.ip_ttl;
        }
    }
}
