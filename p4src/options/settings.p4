// The settings of the whole switch, and what they change in a decision.
control Settings(inout options_t option) {
    @id(42)
    action configure(bit<1> pipe, bit<16> max_initially_labeled) {
        option.pipe = (bool)pipe;
        option.max_initially_labeled = max_initially_labeled;
    }

    // It has no key: the controller sets its default entry.
    @id(20)
    table settings {
        actions = { @defaultonly configure; }
        default_action = configure(0, 0);
        size = 1;
    }

    apply {
        settings.apply();
    }
}

// RFC 3443 3.3: in the pipe model, a label's TTL never gets into the IP header. A packet that is
// routed goes by its own TTL, unless the label's has run out.
control PipeBeforeVerdict(inout ingress_t meta, in decision_t to) {
    apply {
        if (meta.routed && meta.in_ttl > 1) {
            meta.in_ttl = to.ip_ttl;
        }
    }
}

control PipeAfterVerdict(inout ingress_t meta, inout decision_t to) {
    apply {
        if (meta.reason == Reason.NONE && to.switched == 1 && to.payload != ETHERTYPE_MPLS) {
            to.ttl = to.ip_ttl;
            if (to.ttl == 0) {
                meta.reason = Reason.TTL_EXPIRED;
            }
        }
    }
}

#ifndef __TARGET_TOFINO__
// RFC 3032 3.2. The size test does the rest.
control InitiallyLabeled(in ingress_t meta, in options_t option, inout decision_t to) {
    bit<16> most;

    apply {
        if (meta.routed && meta.ipv4 && to.dont_fragment == 0 && to.label_bytes != 0) {
            most = option.max_initially_labeled + to.label_bytes;
            to.lsp_mtu = most < to.lsp_mtu ? most : to.lsp_mtu;
        }
    }
}
#endif
