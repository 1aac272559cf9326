// Looks up as many as three labels in turn (RFC 3032 2.1).
//
// Labels that end here and have another beneath are taken off by `first_pop` and `second_pop`;
// `label` decides on the one that is then on top. So only a label that ends here has an entry in
// all three tables, and one that is switched onward has one entry.
control Labels(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(1) DIRECT_COUNTER first_pop_count;
    @id(2) DIRECT_COUNTER second_pop_count;
    @id(3) DIRECT_COUNTER label_count;

#define LOOK_AT(index)                  \
    to.pops = index + 1;                \
    to.label = hdr.mpls[index].label;   \
    to.tc = hdr.mpls[index].tc;         \
    to.bottom = hdr.mpls[index].bottom; \
    to.exposed_tc = hdr.mpls[index + 1].tc;

    @id(4)
    action pop_first() {
        first_pop_count.count();
    }

    @id(35)
    action look_at_first() {
        LOOK_AT(0)
    }

    @id(5)
    table first_pop {
        key = {
            hdr.mpls[0].label: exact @name("label");
            hdr.mpls[0].bottom: exact @name("bottom");
        }
        actions = { pop_first; @defaultonly look_at_first; }
        const default_action = look_at_first;
        counters = first_pop_count;
        size = LABELS;
    }

    @id(5)
    action pop_second() {
        second_pop_count.count();
        LOOK_AT(2)
    }

    @id(36)
    action look_at_second() {
        LOOK_AT(1)
    }

    @id(6)
    table second_pop {
        key = {
            hdr.mpls[1].label: exact @name("label");
            hdr.mpls[1].bottom: exact @name("bottom");
        }
        actions = { pop_second; @defaultonly look_at_second; }
        const default_action = look_at_second;
        counters = second_pop_count;
        size = LABELS;
    }

    // A swap is a pop here, and a push by the next hop.
    @id(6)
    action switch_label(next_hop_t next_hop) {
        label_count.count();
        to.next_hop = next_hop;
        to.switched = 1;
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
        to.switched = 1;
    }

    @id(9)
    action unknown_label() {
        meta.fault.unknown_label = true;
    }

    @id(7)
    table label {
        key = { to.label: exact @name("label"); }
        actions = { switch_label; end_lsp; pop_onward; @defaultonly unknown_label; }
        const default_action = unknown_label;
        counters = label_count;
        size = LABELS;
    }

    apply {
        switch (first_pop.apply().action_run) {
            pop_first: {
                second_pop.apply();
            }
        }
        label.apply();
        // RFC 3032 2.4.1: the incoming TTL is the top label's, however many are popped.
        meta.in_ttl = hdr.mpls[0].ttl;
        if (to.bottom == 0) {
            to.payload = ETHERTYPE_MPLS;
        }
    }
}
