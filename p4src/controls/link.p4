// Addresses the frame to the neighbour.
control Link(inout ethernet_h ethernet, inout egress_t meta, in decision_t to) {
    @id(33)
    action set_macs(mac_t src, mac_t dst) {
        ethernet.src = src;
        ethernet.dst = dst;
    }

    @id(34)
    action not_programmed() {
        meta.no_mac = true;
    }

    @id(17)
    table neighbor_mac {
        key = { to.neighbor: exact @name("neighbor"); }
        actions = { set_macs; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = NEIGHBORS;
    }

    apply {
        ethernet.ethertype = meta.ethertype;
        if (to.neighbor != 0) {
            neighbor_mac.apply();
        }
    }
}
