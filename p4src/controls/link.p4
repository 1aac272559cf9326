// Addresses the frame to the neighbour.
control Link(inout ethernet_h ethernet, inout vlan_h tag, inout ethertype_h ethertype,
             inout egress_t meta, in decision_t to) {
    @id(33)
    action set_macs(mac_t src, mac_t dst) {
        ethernet.src = src;
        ethernet.dst = dst;
    }

    @id(37)
    action set_macs_and_tag(mac_t src, mac_t dst, bit<12> vlan) {
        set_macs(src, dst);
        tag.setValid();
        tag.tpid = ETHERTYPE_VLAN;
        tag.priority = 0;
        tag.id = vlan;
    }

    @id(34)
    action not_programmed() {
        meta.no_mac = true;
    }

    @id(17)
    table neighbor_mac {
        key = { to.neighbor: exact @name("neighbor"); }
        actions = { set_macs; set_macs_and_tag; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = NEIGHBORS;
    }

    apply {
        ethertype.value = meta.ethertype;
        if (to.neighbor != 0) {
            neighbor_mac.apply();
        }
    }
}
