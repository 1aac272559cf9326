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
    action pop_first() {
        first_pop_count.count();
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
    action pop_second() {
        second_pop_count.count();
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
        to.payload = ETHERTYPE_MPLS;
    }

    @id(7)
    action end_lsp(vrf_t vrf) {
        label_count.count();
        to.vrf = vrf;
        meta.routed = true;
    }

    // A pop with nothing pushed: at the bottom of the stack it bares the IP header.
    @id(8)
    action pop_onward(next_hop_t next_hop) {
        label_count.count();
        to.next_hop = next_hop;
        to.switched = true;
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

#define LOOK_AT(index)                        \
    to.pops = index + 1;                      \
    to.tc = hdr.mpls[index].tc;               \
    to.exposed_tc = hdr.mpls[index + 1].tc;   \
    meta.label = hdr.mpls[index].label;       \
    meta.bottom = hdr.mpls[index].bottom;

    apply {
        if (hdr.mpls[0].bottom == 1) {
            LOOK_AT(0)
        } else if (!first_pop.apply().hit) {
            LOOK_AT(0)
        } else if (hdr.mpls[1].bottom == 1) {
            LOOK_AT(1)
        } else if (!second_pop.apply().hit) {
            LOOK_AT(1)
        } else {
            LOOK_AT(2)
        }
        label.apply();

        if (meta.bottom == 0) {
            to.more_labels = true;
            to.payload = ETHERTYPE_MPLS;
            if (meta.routed) {
                meta.fault.label = Reason.TOO_MANY_POPS;
            }
        }
    }
}
