#define READ_IPV4(ip)                    \
    to.payload = ETHERTYPE_IPV4;         \
    to.dscp = ip.dscp;                   \
    to.ecn = ip.ecn;                     \
    to.dont_fragment = ip.dont_fragment; \
    meta.dst_v4 = ip.dst;                \
    source_start = ip.src[31:16];        \
    ip_ttl = ip.ttl;

#define READ_IPV6(ip)                    \
    to.payload = ETHERTYPE_IPV6;         \
    to.dscp = ip.dscp;                   \
    to.ecn = ip.ecn;                     \
    meta.dst_v6 = ip.dst;                \
    source_start = ip.src[127:112];      \
    ip_ttl = ip.hop_limit;

// Reads the IP header that will travel on: the only one, or the one that was bared.
control IpHeader(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    bit<16> source_start = 0;
    bit<8> ip_ttl = 0;
    bit<2> outer_ecn = 0;

    apply {
        to.last_label = true;
        if (!meta.inner) {
            if (hdr.ipv4.isValid()) {
                READ_IPV4(hdr.ipv4)
            } else {
                READ_IPV6(hdr.ipv6)
            }
        } else if (hdr.inner_ipv4.isValid()) {
            READ_IPV4(hdr.inner_ipv4)
        } else if (hdr.inner_ipv6.isValid()) {
            READ_IPV6(hdr.inner_ipv6)
        }

        if (meta.inner && !hdr.inner_ipv4.isValid() && !hdr.inner_ipv6.isValid()) {
            meta.fault.ip = Reason.NOT_IP;
        } else if (meta.inner && meta.parsed.inner_bad) {
            meta.fault.ip = Reason.BAD_IP_HEADER;
        } else if (to.payload == ETHERTYPE_IPV4) {
            // RFC 1812 5.3.7: 0/8, 127/8 and 224/3; RFC 3927 2.7: 169.254/16.
            meta.martian_source = source_start[15:8] == 0 || source_start[15:8] == 127
                                  || source_start[15:13] == 7 || source_start == 0xA9FE;
        } else {
            // RFC 4291 2.5: ::/16, ff00::/8 and fe80::/10.
            meta.martian_source = source_start == 0 || source_start[15:8] == 0xFF
                                  || source_start[15:6] == 0x3FA;
        }

        if (meta.routed) {
            to.tc = to.dscp[5:3];
        }

        if (!meta.labelled) {
            meta.in_ttl = ip_ttl;
            if (meta.inner) {
                // RFC 6040 4.2: the tail of an IP-in-IP tunnel carries congestion marks inward.
                outer_ecn = hdr.ipv4.isValid() ? hdr.ipv4.ecn : hdr.ipv6.ecn;
                if (outer_ecn == ECN_CE) {
                    if (to.ecn == ECN_NOT_ECT) {
                        meta.fault.tunnel = Reason.ECN_VIOLATION;
                    }
                    to.ecn = ECN_CE;
                } else if (outer_ecn == ECN_ECT_1 && to.ecn == ECN_ECT_0) {
                    to.ecn = ECN_ECT_1;
                }
            }
        }
    }
}
