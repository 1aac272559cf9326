// Keeps tunnels inside the operator's network, and packets out of loops.

#define ADDRESS_TABLE(number, title, scope, address, kind) \
    @id(number)                                            \
    table title {                                          \
        key = {                                            \
            scope                                          \
            meta.ipv4: exact @name("ipv4");                \
            address: kind @name("address");                \
        }                                                  \
        actions = { refuse; @defaultonly NoAction; }       \
        const default_action = NoAction;                   \
        size = ENDPOINTS;                                  \
    }

// RFC 4023 8.2. A packet that a tunnel's tail recognised is for an endpoint, whatever is in it.
control BoundaryIn(inout ingress_t meta, in innermost_t ip) {
    @id(49)
    action refuse() {
        meta.reason = Reason.BOUNDARY;
    }

    ADDRESS_TABLE(26, from_endpoint, , ip.src, lpm)
    ADDRESS_TABLE(27, to_endpoint, , ip.dst, lpm)

    apply {
        if (meta.tunnelled) {
            meta.reason = Reason.BOUNDARY;
        } else if (ip.valid && meta.reason != Reason.NEIGHBOR_DISCOVERY) {
            from_endpoint.apply();
            to_endpoint.apply();
        }
    }
}

// RFC 7510 1.3 and 5. What leaves under labels or in another kind of tunnel is no UDP out there.
control BoundaryOut(inout ingress_t meta, in innermost_t ip, in decision_t to) {
    apply {
        if (to.tunnel != 0 ? to.encap == Encap.MPLS_UDP
            : to.label_bytes == 0 && to.bottom == 1
              && (ip.tunnel_port || ip.udp_port == UDP_PORT_DTLS)) {
            meta.reason = Reason.BOUNDARY;
        }
    }
}

// RFC 2003 3.2: such a packet has been through this tunnel before.
control LoopGuard(inout ingress_t meta, in innermost_t ip, in decision_t to) {
    @id(50)
    action refuse() {
        meta.reason = Reason.TUNNEL_LOOP;
    }

    ADDRESS_TABLE(28, from_own_address, to.vrf: exact @name("vrf");, ip.src, exact)
    ADDRESS_TABLE(29, from_tunnel_end, to.tunnel: exact @name("tunnel");, ip.src, exact)

    apply {
        from_own_address.apply();
        from_tunnel_end.apply();
    }
}
