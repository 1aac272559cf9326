// Pushes the next hop's labels, top first (RFC 3032 2.1).
control Push(inout added_t added, inout egress_t meta, in decision_t to) {
#define PUSH(entry, value, s) \
    entry.setValid();         \
    entry.label = value;      \
    entry.tc = to.tc;         \
    entry.bottom = s;         \
    entry.ttl = to.ttl;

    @id(25)
    action push1(label_t label1) {
        PUSH(added.label1, label1, meta.bottom)
    }

    @id(26)
    action push2(label_t label1, label_t label2) {
        PUSH(added.label1, label1, 0)
        PUSH(added.label2, label2, meta.bottom)
    }

    @id(27)
    action push3(label_t label1, label_t label2, label_t label3) {
        PUSH(added.label1, label1, 0)
        PUSH(added.label2, label2, 0)
        PUSH(added.label3, label3, meta.bottom)
    }

    @id(28)
    action push4(label_t label1, label_t label2, label_t label3, label_t label4) {
        PUSH(added.label1, label1, 0)
        PUSH(added.label2, label2, 0)
        PUSH(added.label3, label3, 0)
        PUSH(added.label4, label4, meta.bottom)
    }

    @id(29)
    action not_programmed() {
        meta.reason = Reason.NOT_PROGRAMMED;
    }

    @id(15)
    table next_hop_labels {
        key = { to.next_hop: exact @name("next_hop"); }
        actions = { push1; push2; push3; push4; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = NEXT_HOPS;
    }

    apply {
        if (to.label_bytes != 0) {
            meta.bottom = to.more_labels ? 1w0 : 1w1;
            next_hop_labels.apply();
            meta.top_tc = to.tc;
            meta.ethertype = ETHERTYPE_MPLS;
        } else {
            meta.top_tc = to.exposed_tc;
            meta.ethertype = to.payload;
        }
    }
}
