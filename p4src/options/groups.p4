// Next hops that stand for several: equal-cost paths, and the branches of a multicast tree.
//
// A group's members share 1024 buckets. A path has a part of them by its weight, so that a failure
// moves only the flows of the path that failed. A branch has one, which is its number.

#define IS_GROUP(next_hop) (next_hop[NEXT_HOP_BITS - 1:NEXT_HOP_BITS - 1] == 1)

// CRC is linear, so a seed would leave two switches in a row splitting flows alike. A factor of its
// own for each group does not.
#define BUCKET(flow, factor) ((bucket_t)(flow * factor)[31:22])

control Group(inout ingress_t meta, inout options_t option, inout decision_t to) {
    bucket_t bucket = 0;
    interface_t only_from = 0;

    @id(44)
    action spread(bit<32> factor) {
        bucket = BUCKET(to.flow, factor);
    }

    @id(45)
    action replicate(bit<16> copies, interface_t source) {
        option.copies = copies;
        option.only_branch = copies == 1;
        only_from = source;
    }

    @id(22)
    table group {
        key = { to.next_hop: exact @name("next_hop"); }
        actions = { spread; replicate; @defaultonly NoAction; }
        const default_action = NoAction;
        size = GROUPS;
    }

    @id(46)
    action take(next_hop_t next_hop, bit<1> swaps, bit<1> to_group, bit<1> upstream) {
        to.next_hop = next_hop;
        to.payload = swaps == 1 ? ETHERTYPE_MPLS : option.payload;
        option.to_group = (bool)to_group;
        option.upstream = (bool)upstream;
    }

    @id(23)
    table member {
        key = {
            to.next_hop: exact @name("group");
            bucket: lpm @name("buckets");
        }
        actions = { take; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MEMBERS;
    }

    apply {
        group.apply();
        if (option.member != 0) {
            option.copies = 0;
            bucket = option.member - 1;
        }
        if (option.copies == 0) {
            option.member = bucket + 1;
            member.apply();
        } else if (to.switched == 1) {
            to.payload = ETHERTYPE_MPLS;  // Each branch finds out for itself whether it needs IP.
        } else if (ON_ONE_LINK(meta)) {
            meta.fault.route = Reason.NOT_UNICAST;
        } else if (only_from != 0 && (meta.opened || meta.in_interface != only_from)) {
            meta.fault.route = Reason.WRONG_INTERFACE;
        }
    }
}

// The route to a tunnel's remote end has paths. `tunnel_path` asks for a second pass, which would
// choose among them; this spares that for a path that is just a neighbour.
control TunnelPaths(inout decision_t to) {
    next_hop_t paths = 0;
    bucket_t bucket = 0;

    @id(47)
    action spread_tunnel(next_hop_t group, bit<32> factor) {
        paths = group;
        bucket = BUCKET(to.flow, factor);
    }

    @id(24)
    table tunnel_group {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { spread_tunnel; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    @id(48)
    action take_neighbor(neighbor_t neighbor) {
        to.neighbor = neighbor;
    }

    @id(25)
    table tunnel_member {
        key = {
            paths: exact @name("group");
            bucket: lpm @name("buckets");
        }
        actions = { take_neighbor; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MEMBERS;
    }

    apply {
        if (tunnel_group.apply().hit) {
            tunnel_member.apply();
        }
    }
}
