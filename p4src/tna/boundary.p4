// Keeps tunnels inside the operator's network (RFC 4023 8.2, RFC 7510 1.3 and 5).

// Each address has a table of its own, since one key for all would need a copy of 128 bits.
control FindEndpoint(in headers_t hdr, inout ingress_t meta) {
    @id(126)
    action refuse() {
        meta.at_endpoint = true;
    }

#define ENDPOINT_TABLE(number, title, address)       \
    @id(number)                                      \
    table title {                                    \
        key = { address: lpm @name("prefix"); }      \
        actions = { refuse; @defaultonly NoAction; } \
        const default_action = NoAction;             \
        size = ENDPOINTS;                            \
    }

    ENDPOINT_TABLE(123, from_endpoint_v4, hdr.ipv4.src)
    ENDPOINT_TABLE(124, from_endpoint_v6, hdr.ipv6.src)
    ENDPOINT_TABLE(125, labelled_from_endpoint_v4, hdr.inner_ipv4.src)
    ENDPOINT_TABLE(126, labelled_from_endpoint_v6, hdr.inner_ipv6.src)
    ENDPOINT_TABLE(127, to_endpoint_v4, meta.dst_v4)
    ENDPOINT_TABLE(128, to_endpoint_v6, meta.dst_v6)

    apply {
        if (meta.from_boundary && meta.fault.ip == Reason.NONE) {
            if (meta.ipv4) {
                if (meta.opened) {
                    labelled_from_endpoint_v4.apply();
                } else {
                    from_endpoint_v4.apply();
                }
                to_endpoint_v4.apply();
            } else {
                if (meta.opened) {
                    labelled_from_endpoint_v6.apply();
                } else {
                    from_endpoint_v6.apply();
                }
                to_endpoint_v6.apply();
            }
        }
    }
}

// This comes last, since only the neighbour's entry says whether a packet leaves by a boundary.
control Boundary(inout ingress_t meta, in decision_t to) {
    @hidden
    action refuse() {
        meta.reason = Reason.BOUNDARY;
    }

    // A packet that a tunnel's tail recognised is for an endpoint, whatever is in it. What leaves
    // under labels, or in another kind of tunnel, is no UDP out there.
    @hidden
    table boundary {
        key = {
            meta.fault.frame: ternary;
            meta.from_boundary: ternary;
            meta.tunnelled: ternary;
            meta.at_endpoint: ternary;
            meta.reason: ternary;
            meta.to_boundary: ternary;
            to.tunnel: ternary;
            to.encap: ternary;
            to.label_bytes: ternary;
            to.bottom: ternary;
            meta.opened: ternary;
            meta.parsed.encap: ternary;
            meta.parsed.outer_tunnel_port: ternary;
            meta.parsed.inner_tunnel_port: ternary;
        }
        actions = { refuse; NoAction; }
        const default_action = NoAction;
#define ARRIVES(tunnelled, at_endpoint, reason) \
    (Reason.NONE, true, tunnelled, at_endpoint, reason, _, _, _, _, _, _, _, _, _)
#define LEAVES(tunnel, encap, label_bytes, bottom, opened, came_as, outer, inner) \
    (_, _, _, _, _, true, tunnel, encap, label_bytes, bottom, opened, came_as, outer, inner)
        const entries = {
            ARRIVES(true, _, _): refuse();
            ARRIVES(_, _, Reason.NEIGHBOR_DISCOVERY): NoAction();
            ARRIVES(_, true, _): refuse();
            LEAVES(0, _, 0, 1, false, Encap.MPLS_UDP, _, _): refuse();
            LEAVES(0, _, 0, 1, false, _, true, _): refuse();
            LEAVES(0, _, 0, 1, true, _, _, true): refuse();
            LEAVES(0, _, _, _, _, _, _, _): NoAction();
            LEAVES(_, Encap.MPLS_UDP, _, _, _, _, _, _): refuse();
        }
    }

    apply {
        boundary.apply();
    }
}
