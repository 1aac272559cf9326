// Looks up as many as three labels in turn (RFC 3032 2.1).
//
// Labels that end here and have another beneath are taken off by `first_pop` and `second_pop`;
// `label` decides on the one that is then on top. So only a label that ends here has an entry in
// all three tables, and one that is switched onward has one entry.
control Labels(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(1) DIRECT_COUNTER first_pop_count;
    @id(2) DIRECT_COUNTER second_pop_count;
    @id(3) DIRECT_COUNTER label_count;

    @id(4)
    action pop_first(vrf_t vrf) {
        first_pop_count.count();
        to.vrf = vrf;
        to.pops = 2;
        to.tc = hdr.mpls[1].tc;
        meta.label = hdr.mpls[1].label;
        meta.bottom = hdr.mpls[1].bottom;
    }

    @id(5)
    table first_pop {
        key = { hdr.mpls[0].label: exact @name("label"); }
        actions = { pop_first; @defaultonly NoAction; }
        const default_action = NoAction;
        counters = first_pop_count;
        size = LABELS;
    }

    @id(5)
    action pop_second(vrf_t vrf) {
        second_pop_count.count();
        to.vrf = vrf;
        to.pops = 3;
        to.tc = hdr.mpls[2].tc;
        meta.label = hdr.mpls[2].label;
        meta.bottom = hdr.mpls[2].bottom;
    }

    @id(6)
    table second_pop {
        key = { hdr.mpls[1].label: exact @name("label"); }
        actions = { pop_second; @defaultonly NoAction; }
        const default_action = NoAction;
        counters = second_pop_count;
        size = LABELS;
    }

    // A swap is a pop here, and a push by the next hop.
    @id(6)
    action switch_label(next_hop_t next_hop) {
        label_count.count();
        to.next_hop = next_hop;
        to.switched = true;
    }

    @id(7)
    action end_lsp(vrf_t vrf) {
        label_count.count();
        to.vrf = vrf;
        meta.routed = true;
        meta.inner = true;
    }

    // A pop with nothing pushed: at the bottom of the stack it bares the IP header.
    @id(8)
    action pop_onward(next_hop_t next_hop) {
        label_count.count();
        to.next_hop = next_hop;
        to.switched = true;
        meta.inner = (bool)meta.bottom;
    }

    @id(9)
    action unknown_label() {
        meta.fault.label = Reason.UNKNOWN_LABEL;
    }

    @id(7)
    table label {
        key = { meta.label: exact @name("label"); }
        actions = { switch_label; end_lsp; pop_onward; @defaultonly unknown_label; }
        const default_action = unknown_label;
        counters = label_count;
        size = LABELS;
    }

    apply {
        // RFC 3032 2.4.1: the incoming TTL is the top label's, however many are popped.
        meta.in_ttl = hdr.mpls[0].ttl;
        to.payload = ETHERTYPE_MPLS;
        to.pops = 1;
        to.tc = hdr.mpls[0].tc;
        meta.label = hdr.mpls[0].label;
        meta.bottom = hdr.mpls[0].bottom;

        if (hdr.mpls[0].bottom == 0) {
            if (first_pop.apply().hit) {
                if (hdr.mpls[1].bottom == 0) {
                    second_pop.apply();
                }
            }
        }
        label.apply();

        if (meta.bottom == 1) {
            to.last_label = true;
        } else if (meta.routed) {
            meta.fault.label = Reason.TOO_MANY_POPS;
        } else if (to.pops == 1) {
            to.exposed_tc = hdr.mpls[1].tc;
        } else if (to.pops == 2) {
            to.exposed_tc = hdr.mpls[2].tc;
        } else {
            to.exposed_tc = hdr.mpls[3].tc;
        }
    }
}
