// MPLS in UDP on ports other than 6635.
//
// The parser knows only that one. A packet that is for the switch, and comes to another tunnel's
// port, goes round again unchanged, and the parser is then told that it has labels.
control TunnelPort(inout innermost_t ip) {
    @id(62)
    action is_tunnel_port() {
        ip.tunnel_port = true;
    }

    @id(41)
    table tunnel_port {
        key = { ip.udp_port: exact @name("udp_port"); }
        actions = { is_tunnel_port; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 65536;
    }

    apply {
        if (ip.udp_port == UDP_PORT_MPLS) {
            ip.tunnel_port = true;
        } else if (ip.udp_port != 0) {
            tunnel_port.apply();
        }
    }
}

#define TO_GROUP(meta) (meta.ipv4 ? IPV4_GROUP(meta.dst_v4) : IPV6_GROUP(meta.dst_v6))

// Whether a tunnel's tail might have taken the packet, had the parser known its port.
#define MAY_END_HERE(hdr, meta, to)                                                      \
    (hdr.ports.isValid() && !hdr.udp.isValid() && meta.fault.frame == Reason.NONE        \
     && meta.fault.tunnel == Reason.NONE                                                 \
     && to.origin != Origin.OWN && !meta.parsed.other_port                               \
     && (meta.fault.route == Reason.FOR_SWITCH || TO_GROUP(meta)))
