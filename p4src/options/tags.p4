// The outer of two tags (IEEE 802.1ad). This comes after Link, which has written the inner one.
control OuterTag(inout vlan_h outer, inout vlan_h inner, in decision_t to) {
    @id(61)
    action add_outer_tag(bit<12> vlan) {
        inner = { ETHERTYPE_VLAN, 0, outer.id };
        outer.tpid = ETHERTYPE_SERVICE_TAG;
        outer.id = vlan;
    }

    @id(40)
    table outer_tag {
        key = { to.out_interface: exact @name("interface"); }
        actions = { add_outer_tag; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    apply {
        outer_tag.apply();
    }
}
