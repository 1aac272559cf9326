// The IP header that travels on: the only one, or the one under the tunnel header and the labels.

#define READ_IPV4(ip)                    \
    to.payload = ETHERTYPE_IPV4;         \
    to.dscp = ip.dscp;                   \
    to.dont_fragment = ip.dont_fragment; \
    meta.ipv4 = true;                    \
    meta.dst_v4 = ip.dst;                \
    meta.source_start = ip.src[31:16];   \
    meta.in_ttl = ip.ttl;                \
    to.ip_ttl = ip.ttl;                  \
    to.ip_ecn = ip.ecn;

#define READ_IPV6(ip)                    \
    to.payload = ETHERTYPE_IPV6;         \
    to.dscp = ip.dscp;                   \
    meta.dst_v6 = ip.dst;                \
    meta.source_start = ip.src[127:112]; \
    meta.in_ttl = ip.hop_limit;          \
    to.ip_ttl = ip.hop_limit;            \
    to.ip_ecn = ip.ecn;

// Reads it before the labels are looked up, in case they all end here.
control IpHeader(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @hidden action read_outer_v4() { READ_IPV4(hdr.ipv4) }
    @hidden action read_outer_v6() { READ_IPV6(hdr.ipv6) }
    @hidden action read_inner_v4() { READ_IPV4(hdr.inner_ipv4) }
    @hidden action read_inner_v6() { READ_IPV6(hdr.inner_ipv6) }

    @hidden
    action refuse(Reason reason) {
        meta.fault.ip = reason;
    }

    @hidden
    table ip_header {
        key = {
            meta.opened: ternary;
            hdr.ipv4.isValid(): ternary;
            hdr.ipv6.isValid(): ternary;
            meta.parsed.inner_bad: ternary;
            hdr.inner_ipv4.isValid(): ternary;
            hdr.inner_ipv6.isValid(): ternary;
        }
        actions = { read_outer_v4; read_outer_v6; read_inner_v4; read_inner_v6; refuse; }
        const default_action = refuse(Reason.NOT_IP);
        const entries = {
            (false, true, _, _, _, _): read_outer_v4();
            (false, _, true, _, _, _): read_outer_v6();
            (false, _, _, _, _, _): refuse(Reason.MALFORMED);
            (_, _, _, true, _, _): refuse(Reason.BAD_IP_HEADER);
            (_, _, _, _, true, _): read_inner_v4();
            (_, _, _, _, _, true): read_inner_v6();
        }
    }

    apply {
        ip_header.apply();
    }
}

control IpCheck(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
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
        to.ecn = to.ip_ecn;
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
            meta.tunnelled: ternary;
            meta.parsed.encap: ternary;
            hdr.ipv4.isValid(): ternary;
            hdr.ipv4.ecn: ternary;
            hdr.ipv6.ecn: ternary;
            to.ip_ecn: ternary;
        }
        actions = { keep_ecn; mark_ecn; ecn_violation; }
        const default_action = keep_ecn;
        const entries = {
            (true, Encap.IPIP, true, ECN_CE, _, ECN_NOT_ECT): ecn_violation();
            (true, Encap.IPIP, true, ECN_CE, _, _): mark_ecn(ECN_CE);
            (true, Encap.IPIP, true, ECN_ECT_1, _, ECN_ECT_0): mark_ecn(ECN_ECT_1);
            (true, Encap.IPIP, false, _, ECN_CE, ECN_NOT_ECT): ecn_violation();
            (true, Encap.IPIP, false, _, ECN_CE, _): mark_ecn(ECN_CE);
            (true, Encap.IPIP, false, _, ECN_ECT_1, ECN_ECT_0): mark_ecn(ECN_ECT_1);
        }
    }

    apply {
        source_check.apply();
        ecn_decapsulation.apply();
    }
}
