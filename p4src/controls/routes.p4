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

#ifdef MORE_ROUTE_ACTIONS
#include MORE_ROUTE_ACTIONS
#endif

    @id(8)
    LARGE_LPM(2)
    table route_v4 {
        key = {
            to.vrf: exact @name("vrf");
            meta.dst_v4: lpm @name("prefix");
        }
        actions = { forward; connected; deliver; discard; MORE_ROUTES @defaultonly no_route; }
        const default_action = no_route;
        size = ROUTES_V4;
    }

    @id(9)
    LARGE_LPM(1)
    table route_v6 {
        key = {
            to.vrf: exact @name("vrf");
            meta.dst_v6: lpm @name("prefix");
        }
        actions = { forward; connected; deliver; discard; MORE_ROUTES @defaultonly no_route; }
        const default_action = no_route;
        size = ROUTES_V6;
    }

    @hidden
    action set_class(bit<3> tc) {
        to.tc = tc;
    }

    // A label that is pushed on IP takes the top three DSCP bits. A plain copy would tie all class
    // and DSCP fields into one group of a chip's registers, where they do not fit.
    @hidden
    table class_of_dscp {
        key = { to.dscp: ternary; }
        actions = { set_class; }
        const default_action = set_class(0);
        const entries = {
            8 &&& 56: set_class(1);
            16 &&& 56: set_class(2);
            24 &&& 56: set_class(3);
            32 &&& 56: set_class(4);
            40 &&& 56: set_class(5);
            48 &&& 56: set_class(6);
            56 &&& 56: set_class(7);
        }
    }

    apply {
        class_of_dscp.apply();
        if (meta.ipv4) {
            route_v4.apply();
        } else {
            route_v6.apply();
        }
    }
}
