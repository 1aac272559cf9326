// From a next hop to a port. Routes and labels share next hops, and next hops share tunnels and
// neighbours, so a change to any of them is one write.
control NextHop(inout decision_t to) {
    @id(16)
    action via_neighbor(neighbor_t neighbor, bit<16> label_bytes, bit<16> mtu) {
        to.neighbor = neighbor;
        to.label_bytes = label_bytes;
        to.lsp_mtu = mtu;
    }

    @id(17)
    action via_tunnel(tunnel_t tunnel, Encap encap, bit<16> label_bytes, bit<16> mtu) {
        to.tunnel = tunnel;
        to.encap = encap;
        to.label_bytes = label_bytes;
        to.lsp_mtu = mtu;
    }

    @id(10)
    table next_hop {
        key = { to.next_hop: exact @name("next_hop"); }
        actions = { via_neighbor; via_tunnel; @defaultonly NoAction; }
        const default_action = NoAction;
        size = NEXT_HOPS;
    }

    apply {
        next_hop.apply();
    }
}

control TunnelPath(inout ingress_t meta, inout decision_t to) {
    @id(18)
    action tunnel_via_neighbor(neighbor_t neighbor, bit<1> secured) {
        to.neighbor = neighbor;
        meta.to_encrypt = (bool)secured;
    }

    // The route to the remote end pushes labels or is a tunnel itself, so the encapsulated packet
    // goes round again, as one that the switch made.
    @id(19)
    action tunnel_via_second_pass(bit<1> secured) {
        meta.out_port = SECOND_PASS_PORT;
        meta.to_encrypt = (bool)secured;
    }

    @id(20)
    action tunnel_unreachable() {
        meta.reason = Reason.TUNNEL_UNREACHABLE;
    }

    // The controller looks up the route to the remote end, so that the pipeline routes only once.
    // Nothing enters a tunnel without this entry, so it is the one that says `secured`.
    @id(11)
    table tunnel_path {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { tunnel_via_neighbor; tunnel_via_second_pass; @defaultonly tunnel_unreachable; }
        const default_action = tunnel_unreachable;
        size = TUNNELS;
    }

    apply {
        // Only a pop shows packet by packet whether labels or IP are left for a tunnel.
        if (to.tunnel == 0) {
            if (to.neighbor == 0) {
                meta.reason = Reason.NOT_PROGRAMMED;
            }
        } else if (to.encap == Encap.IPIP && to.bottom == 0) {
            meta.reason = Reason.WRONG_PAYLOAD;
        } else if (to.encap != Encap.IPIP && to.bottom == 1 && to.label_bytes == 0) {
            meta.reason = Reason.WRONG_PAYLOAD;
        } else {
#ifdef __TARGET_TOFINO__
            // Only as a branch of this lookup can the choice of a path share its stage.
            switch (tunnel_path.apply().action_run) {
                tunnel_via_second_pass: { TunnelMember.apply(meta, to); }
            }
#else
            tunnel_path.apply();
#endif
        }
    }
}

control NeighborPort(inout ingress_t meta, inout decision_t to) {
    @id(21)
    action set_port(port_t port, interface_t interface, bit<1> boundary, bit<1> ppp) {
        meta.out_port = port;
        to.out_interface = interface;
        meta.to_boundary = (bool)boundary;
        meta.to_ppp = (bool)ppp;
    }

    @id(22)
    action unresolved() {
        meta.reason = Reason.NEIGHBOR_UNRESOLVED;
    }

    // A neighbour has an entry only while its MAC address is known.
    @id(12)
    table neighbor_port {
        key = { to.neighbor: exact @name("neighbor"); }
        actions = { set_port; @defaultonly unresolved; }
        const default_action = unresolved;
        size = NEIGHBORS;
    }

    apply {
        if (to.neighbor != 0) {
            neighbor_port.apply();
        }
    }
}
