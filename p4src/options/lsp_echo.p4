// Two amendments to the verdict, for MPLS echo requests (RFC 8029). Those that end here are punted
// by the routes for 127/8 and ::/16, and those that expire here as any expired packet is.
control LspEcho(inout ingress_t meta, in decision_t to) {
    apply {
        if (meta.reason == Reason.UNKNOWN_LABEL) {
            // A traceroute is told that the label has no entry.
            if (meta.fault.unknown_label && meta.in_ttl <= 1) {
                meta.reason = Reason.EXPIRED_LABEL;
            }
        } else if (meta.reason == Reason.LSP_ECHO && !meta.opened && to.vrf != DEFAULT_VRF) {
            // The controller would refuse it. Here, a customer cannot even use up the meter.
            meta.reason = Reason.MARTIAN_ADDRESS;
        }
    }
}
