// Looks up as many as three labels in turn (RFC 3032 2.1).
//
// Labels that end here and have another beneath are taken off by `first_pop` and `second_pop`;
// `label` decides on the one that is then on top. So only a label that ends here has an entry in
// all three tables, and one that is switched onward has one entry.
//
// The target says which those three are, by LOOKED_UP, DEPTH and CLASS_BENEATH.
control Labels(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(1) DIRECT_COUNTER first_pop_count;
    @id(2) DIRECT_COUNTER second_pop_count;
    @id(3) DIRECT_COUNTER label_count;

#define LOOK_AT(index)                   \
    to.pops = DEPTH(index);              \
    to.label = LOOKED_UP(index).label;   \
    to.tc = LOOKED_UP(index).tc;         \
    to.bottom = LOOKED_UP(index).bottom; \
    to.exposed_tc = CLASS_BENEATH(index);

#define POPPED(counter, next_space)     \
    counter.count();                    \
    meta.space = next_space;            \
    meta.opaque = meta.opaque | opaque; \
    meta.must_be_secured = meta.must_be_secured | secured;

    @id(4)
    action pop_first(vrf_t vrf, bit<1> opaque, bit<1> secured) {
        POPPED(first_pop_count, 0)
        to.vrf = vrf;
    }

    // For a context label (RFC 5331) and an explicit null, which leave the VRF as it is.
    @id(38)
    action pass_first(space_t space, bit<1> opaque, bit<1> secured) {
        POPPED(first_pop_count, space)
    }

    // RFC 6790 4.1: the label under the indicator is only entropy.
    @id(39)
    action pass_entropy() {
        first_pop_count.count();
        LOOK_AT(2)
    }

    @id(35)
    action look_at_first() {
        LOOK_AT(0)
    }

    @id(5)
    table first_pop {
        key = {
            SPACE_KEY
            LOOKED_UP(0).label: exact @name("label");
            LOOKED_UP(0).bottom: exact @name("bottom");
        }
        actions = { pop_first; pass_first; pass_entropy; @defaultonly look_at_first; }
        const default_action = look_at_first;
        counters = first_pop_count;
        size = LABELS;
    }

    @id(5)
    action pop_second(vrf_t vrf, bit<1> opaque, bit<1> secured) {
        POPPED(second_pop_count, 0)
#ifdef __TARGET_TOFINO__
        // On the chip the two pops share a stage, where they cannot both write one field.
        meta.popped_second = true;
        meta.second_vrf = vrf;
#else
        to.vrf = vrf;
#endif
        LOOK_AT(2)
    }

    @id(40)
    action pass_second(space_t space, bit<1> opaque, bit<1> secured) {
        POPPED(second_pop_count, space)
        LOOK_AT(2)
    }

    @id(36)
    action look_at_second() {
        LOOK_AT(1)
    }

    @id(6)
    table second_pop {
        key = {
            SPACE_KEY
            LOOKED_UP(1).label: exact @name("label");
            LOOKED_UP(1).bottom: exact @name("bottom");
        }
        actions = { pop_second; pass_second; @defaultonly look_at_second; }
        const default_action = look_at_second;
        counters = second_pop_count;
        size = LABELS;
    }

    // A swap is a pop here, and a push by the next hop.
    @id(6)
    action switch_label(next_hop_t next_hop, bit<1> opaque, bit<1> secured) {
        POPPED(label_count, 0)
        to.next_hop = next_hop;
        to.switched = 1;
        to.payload = ETHERTYPE_MPLS;
    }

    @id(7)
    action end_lsp(vrf_t vrf, bit<1> opaque, bit<1> secured) {
        POPPED(label_count, 0)
        to.vrf = vrf;
        meta.routed = true;
    }

    // A pop with nothing pushed: at the bottom of the stack it bares the IP header.
    @id(8)
    action pop_onward(next_hop_t next_hop, bit<1> opaque, bit<1> secured) {
        POPPED(label_count, 0)
        to.next_hop = next_hop;
        to.switched = 1;
    }

    @id(41)
    action reserved(bit<2> special) {
        label_count.count();
        meta.special = special;
        meta.routed = true;
    }

    @id(9)
    action unknown_label() {
        meta.fault.unknown_label = true;
    }

    @id(7)
    table label {
        key = {
            SPACE_KEY
            to.label: exact @name("label");
        }
        actions = { switch_label; end_lsp; pop_onward; reserved; @defaultonly unknown_label; }
        const default_action = unknown_label;
        counters = label_count;
        size = LABELS;
    }

    apply {
        switch (first_pop.apply().action_run) {
            pop_first:
            pass_first: {
                NOTE_SECOND_LOOKUP
                second_pop.apply();
            }
        }
        NOTE_LAST_LOOKUP
#ifdef __TARGET_TOFINO__
        switch (label.apply().action_run) {
            end_lsp: { }
            default: {
                if (meta.popped_second) {
                    to.vrf = meta.second_vrf;
                }
            }
        }
#else
        label.apply();
#endif
        // RFC 3032 2.4.1: the incoming TTL is the top label's, however many are popped.
        meta.in_ttl = hdr.mpls[0].ttl;
        if (to.bottom == 0) {
            to.payload = ETHERTYPE_MPLS;
        }
    }
}
