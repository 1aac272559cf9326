// Recursive next hops (RFC 4364 5). A route gives an address, and labels of its own. It takes the
// paths of the best route to that address, with that route's labels on top.
//
// `recursive` has an entry for each address and label stack, and `resolution` one for each address.
// So when the route beneath moves, one write moves all the routes that stand on it.

#define IS_RECURSIVE(next_hop) (next_hop[NEXT_HOP_BITS - 1:NEXT_HOP_BITS - 2] == 1)

// This comes before Group and NextHop, and leaves them the next hop of the route beneath.
control Recursion(inout options_t option, inout decision_t to) {
    next_hop_t address = 0;

    @id(65)
    action follow(next_hop_t recursion, bit<16> label_bytes, bit<16> mtu) {
        address = recursion;
        option.recursive = to.next_hop;
        option.own_label_bytes = label_bytes;
        option.own_mtu = mtu;
    }

    @id(44)
    table recursive {
        key = { to.next_hop: exact @name("next_hop"); }
        actions = { follow; @defaultonly NoAction; }
        const default_action = NoAction;
        size = NEXT_HOPS;
    }

    @id(66)
    action resolve_to(next_hop_t next_hop) {
        to.next_hop = next_hop;
    }

    @id(45)
    table resolution {
        key = { address: exact @name("recursion"); }
        actions = { resolve_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = NEXT_HOPS;
    }

    apply {
        recursive.apply();
        resolution.apply();
    }
}

// This comes after NextHop. From here on, the two label stacks count as one.
control AddOwnLabels(inout ingress_t meta, in options_t option, inout decision_t to) {
    apply {
        to.label_bytes = to.label_bytes + option.own_label_bytes;
        to.lsp_mtu = option.own_mtu < to.lsp_mtu ? option.own_mtu : to.lsp_mtu;
        // The controller withdraws such a route, but may have moved the one beneath it first.
        if (to.label_bytes > MAX_PUSH * 4 && meta.reason == Reason.NONE) {
            meta.reason = Reason.NOT_PROGRAMMED;
        }
    }
}
