// Pushes the next hop's labels, top first (RFC 3032 2.1).
control Push(inout added_t added, inout egress_t meta, in decision_t to) {
#define PUSH(entry, value, s) \
    entry.setValid();         \
    entry.label = value;      \
    entry.tc = to.tc;         \
    entry.bottom = s;         \
    entry.ttl = to.ttl;

#define PUSH_LAST(entry, value)   \
    PUSH(entry, value, to.bottom) \
    meta.top_tc = to.tc;          \
    meta.ethertype = ETHERTYPE_MPLS;

    @id(25)
    action push1(label_t label1) {
        PUSH_LAST(added.label1, label1)
    }

    @id(26)
    action push2(label_t label1, label_t label2) {
        PUSH(added.label1, label1, 0)
        PUSH_LAST(added.label2, label2)
    }

    @id(27)
    action push3(label_t label1, label_t label2, label_t label3) {
        PUSH(added.label1, label1, 0)
        PUSH(added.label2, label2, 0)
        PUSH_LAST(added.label3, label3)
    }

    @id(28)
    action push4(label_t label1, label_t label2, label_t label3, label_t label4) {
        PUSH(added.label1, label1, 0)
        PUSH(added.label2, label2, 0)
        PUSH(added.label3, label3, 0)
        PUSH_LAST(added.label4, label4)
    }

#ifdef MORE_PUSH_ACTIONS
#include MORE_PUSH_ACTIONS
#endif

    @id(29)
    action not_programmed() {
        meta.no_labels = true;
    }

    @id(15)
    table next_hop_labels {
        key = { to.next_hop: exact @name("next_hop"); }
        actions = { push1; push2; push3; push4; MORE_PUSHES @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = NEXT_HOPS;
    }

    apply {
        if (to.label_bytes != 0) {
            next_hop_labels.apply();
        } else {
            meta.top_tc = to.exposed_tc;
            meta.ethertype = to.payload;
        }
    }
}
