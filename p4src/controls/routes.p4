// Longest-prefix routing in a VRF.
control Routes(inout ingress_t meta, inout decision_t to) {
    @id(10)
    action forward(next_hop_t next_hop) {
        to.next_hop = next_hop;
    }

    // The controller adds a host route once it has found the host.
    @id(11)
    action connected() {
        meta.fault.route = Reason.NEIGHBOR_UNRESOLVED;
    }

    @id(12)
    action deliver() {
        meta.fault.route = Reason.FOR_SWITCH;
    }

    // For multicast, broadcast and reserved addresses, which a default route must not catch.
    @id(13)
    action discard(Reason reason) {
        meta.fault.route = reason;
    }

    @id(14)
    action no_route() {
        meta.fault.route = Reason.NO_ROUTE;
    }

    @id(8)
    LARGE_LPM
    table route_v4 {
        key = {
            to.vrf: exact @name("vrf");
            meta.dst_v4: lpm @name("prefix");
        }
        actions = { forward; connected; deliver; discard; @defaultonly no_route; }
        const default_action = no_route;
        size = ROUTES_V4;
    }

    @id(9)
    LARGE_LPM
    table route_v6 {
        key = {
            to.vrf: exact @name("vrf");
            meta.dst_v6: lpm @name("prefix");
        }
        actions = { forward; connected; deliver; discard; @defaultonly no_route; }
        const default_action = no_route;
        size = ROUTES_V6;
    }

    apply {
        // A label that is pushed on IP takes its class from the DSCP.
        to.tc = to.dscp[5:3];
        if (meta.ipv4) {
            route_v4.apply();
        } else {
            route_v6.apply();
        }
    }
}
