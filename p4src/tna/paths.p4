// Equal-cost paths, for routes and labels and under tunnels.
//
// A group's members share 256 buckets, and a byte of the flow hash chooses the bucket: the top byte
// for a route or a label, and the next for a tunnel. A second pass starts one byte further down.

// The ids of groups lie above those of all next hops.
#define IS_GROUP(next_hop) (next_hop[15:14] == 3)

// A member's entry repeats what `next_hop` has for it, so that the two tables can share a stage.
control Group(inout decision_t to) {
    @id(130)
    action path_to_neighbor(next_hop_t next_hop, neighbor_t neighbor, bit<16> label_bytes,
                            bit<16> mtu) {
        to.next_hop = next_hop;
        to.neighbor = neighbor;
        to.label_bytes = label_bytes;
        to.lsp_mtu = mtu;
    }

    @id(131)
    action path_to_tunnel(next_hop_t next_hop, tunnel_t tunnel, Encap encap, bit<16> label_bytes,
                          bit<16> mtu) {
        to.next_hop = next_hop;
        to.tunnel = tunnel;
        to.encap = encap;
        to.label_bytes = label_bytes;
        to.lsp_mtu = mtu;
    }

    // Under a label that is swapped, nothing needs to be IP.
    @id(132)
    action swap_to_neighbor(next_hop_t next_hop, neighbor_t neighbor, bit<16> label_bytes,
                            bit<16> mtu) {
        path_to_neighbor(next_hop, neighbor, label_bytes, mtu);
        to.payload = ETHERTYPE_MPLS;
    }

    @id(133)
    action swap_to_tunnel(next_hop_t next_hop, tunnel_t tunnel, Encap encap, bit<16> label_bytes,
                          bit<16> mtu) {
        path_to_tunnel(next_hop, tunnel, encap, label_bytes, mtu);
        to.payload = ETHERTYPE_MPLS;
    }

    @id(23)
    table member {
        key = {
            to.next_hop: exact @name("group");
            to.flow[31:24]: lpm @name("buckets");
        }
        actions = {
            path_to_neighbor; path_to_tunnel; swap_to_neighbor; swap_to_tunnel;
            @defaultonly NoAction;
        }
        const default_action = NoAction;
        size = MEMBERS;
    }

    apply {
        member.apply();
    }
}

// Finds the paths of the route to a tunnel's remote end, if that has any.
control TunnelGroup(inout ingress_t meta, in decision_t to) {
    @id(134)
    action choose_among(next_hop_t group) {
        meta.tunnel_paths = group;
    }

    @id(24)
    table tunnel_group {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { choose_among; }
        const default_action = choose_among(0);
        size = TUNNELS;
    }

    apply {
        tunnel_group.apply();
    }
}

// Spares the second pass where the path is just a neighbour. Any other path has no entry.
control TunnelMember(in ingress_t meta, inout decision_t to) {
    @id(48)
    action take_neighbor(neighbor_t neighbor) {
        to.neighbor = neighbor;
    }

    @id(25)
    table tunnel_member {
        key = {
            meta.tunnel_paths: exact @name("group");
            to.flow[23:16]: lpm @name("buckets");
        }
        actions = { take_neighbor; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNEL_MEMBERS;
    }

    apply {
        tunnel_member.apply();
    }
}
