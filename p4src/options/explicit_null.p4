// RFC 8663 3.2: an MPLS tunnel needs a label, so a pop that takes the last one becomes a swap to the
// explicit null of the payload's family.

// This comes after NextHop.
control KeepLastLabel(inout options_t option, inout decision_t to) {
    apply {
        if (to.label_bytes == 0 && to.bottom == 1 && to.encap != Encap.IPIP) {
            option.explicit_null = true;
            to.label_bytes = 4;
            to.payload = ETHERTYPE_MPLS;
        }
    }
}

// This stands in for Push.
control PushNull(inout added_t added, inout egress_t meta, in bool ipv4, in decision_t to) {
    apply {
        added.label1 = { ipv4 ? LABEL_IPV4_NULL : LABEL_IPV6_NULL, to.tc, 1, to.ttl };
        meta.top_tc = to.tc;
        meta.ethertype = ETHERTYPE_MPLS;
    }
}
