// Recognises packets of the tunnels that end here (RFC 4023 8.2, RFC 7510 6).
control TunnelTail(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(3)
    action terminate(tunnel_t tunnel, vrf_t vrf, bit<1> zero_checksum, space_t space,
                     bit<1> inherit_ttl, bit<1> uniform_qos, bit<1> secured) {
        to.tunnel_in = tunnel;
        to.vrf = vrf;
        meta.tunnelled = true;
        meta.opened = true;
        meta.zero_checksum_allowed = (bool)zero_checksum;
        meta.space = space;
        meta.inherit_ttl = (bool)inherit_ttl;
        meta.uniform_qos = (bool)uniform_qos;
        meta.must_be_secured = secured;
    }

#define TAIL_TABLE(number, title, ip, remote_match, entries) \
    @id(number)                                              \
    table title {                                            \
        key = {                                              \
            meta.parsed.encap: exact @name("encap");         \
            GRE_KEY                                          \
            ip.dst: exact @name("local");                    \
            ip.src: remote_match @name("remote");            \
            UNDERLAY_KEY                                     \
        }                                                    \
        actions = { terminate; @defaultonly NoAction; }      \
        const default_action = NoAction;                     \
        size = entries;                                      \
    }

    TAIL_TABLE(3, tail_v4, hdr.ipv4, exact, TUNNELS)
    TAIL_TABLE(4, tail_v6, hdr.ipv6, exact, TUNNELS)
    // For the few tunnels that receive from a whole prefix. A chip has little memory of this kind.
    TAIL_TABLE(18, prefix_tail_v4, hdr.ipv4, lpm, PREFIX_TUNNELS)
    TAIL_TABLE(19, prefix_tail_v6, hdr.ipv6, lpm, PREFIX_TUNNELS)

    apply {
        if (hdr.mpls[0].isValid() && meta.parsed.encap == Encap.NONE) {
            meta.opened = true;
        } else if (meta.parsed.encap != Encap.NONE && MAY_BE_UNDERLAY(to.vrf) && meta.own_mac) {
            if (hdr.ipv4.isValid()) {
                if (!tail_v4.apply().hit) {
                    prefix_tail_v4.apply();
                }
            } else if (!tail_v6.apply().hit) {
                prefix_tail_v6.apply();
            }
        }
    }
}

// Judges the outer IP header, and the rest of the headers of a tunnel that ends here.
control TunnelCheck(in headers_t hdr, inout ingress_t meta) {
    @hidden
    action refuse(Reason reason) {
        meta.fault.tunnel = reason;
    }

    @hidden
    table tunnel_check {
        key = {
            meta.parsed.outer_bad: ternary;
            meta.tunnelled: ternary;
            meta.parsed.tunnel_bad: ternary;
            meta.parsed.encap: ternary;
            meta.parsed.stack_read: ternary;
            meta.parsed.sum_in_doubt: ternary;
            hdr.udp.checksum: ternary;
            meta.zero_checksum_allowed: ternary;
        }
        actions = { refuse; NoAction; }
        const default_action = NoAction;
        const entries = {
            (true, _, _, _, _, _, _, _): refuse(Reason.BAD_IP_HEADER);
            (_, false, _, _, _, _, _, _): NoAction();
            (_, _, true, _, _, _, _, _): refuse(Reason.MALFORMED);
            (_, _, _, Encap.IPIP, _, _, _, _): NoAction();
            (_, _, _, _, false, _, _, _): refuse(Reason.MALFORMED);
            (_, _, _, Encap.MPLS_GRE, _, true, _, _): refuse(Reason.BAD_GRE_CHECKSUM);
            (_, _, _, _, _, true, _, _): refuse(UDP_IN_DOUBT);
            (_, _, _, Encap.MPLS_UDP, _, _, 0, false): refuse(Reason.ZERO_UDP_CHECKSUM);
        }
    }

    apply {
        tunnel_check.apply();
    }
}
