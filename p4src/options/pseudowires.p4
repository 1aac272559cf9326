// Ethernet pseudowires (RFC 4448), with a control word (RFC 4385) and a flow label (RFC 6391).
//
// The head takes every frame of an attachment circuit, and the tail gives it to another. Both know
// a pseudowire by its incoming label, in `to.label`. These controls only decide and count: moving a
// frame's bytes is left to the target.

// A pseudowire's label is the only kind that is switched to no next hop.
#define ENDS_PSEUDOWIRE(to) (to.switched == 1 && to.next_hop == 0)

const bit<8> PSEUDOWIRE_TTL = 255;

// `tags` has the outer VLAN id in its upper half. A circuit matches none of them, one or both, and
// the controller lets no other interface lie within it.
control AdmitCircuit(in bit<24> tags, inout ingress_t meta, inout pseudowire_t wire,
                     inout decision_t to) {
#define AT_HEAD                    \
    wire.head = true;              \
    meta.opaque = 1;               \
    meta.in_ttl = PSEUDOWIRE_TTL;  \
    to.payload = ETHERTYPE_MPLS;

    @id(100)
    action enter_pseudowire(next_hop_t next_hop, label_t label, bit<1> control_word,
                            bit<1> flow_label, bit<2> own_tags) {
        AT_HEAD
        wire.control_word = control_word;
        wire.flow_label = flow_label;
        wire.own_tags = own_tags;
        to.next_hop = next_hop;
        to.label = label;
        to.bottom = ~flow_label;
    }

    @id(101)
    action pseudowire_down() {
        AT_HEAD
        meta.fault.frame = Reason.PSEUDOWIRE_DOWN;
    }

    @id(100)
    table circuit {
        key = {
            to.in_port: exact @name("port");
            tags: lpm @name("tags");
        }
        actions = { enter_pseudowire; pseudowire_down; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    apply {
        circuit.apply();
    }
}

// This comes after Verdict, in place of NextHop and all that follows it.
control EndPseudowire(in beneath_t beneath, inout ingress_t meta, inout pseudowire_t wire,
                      inout decision_t to) {
    @id(102)
    action leave_pseudowire(port_t port, interface_t interface, bit<1> control_word,
                            bit<1> flow_label) {
        wire.tail = true;
        wire.control_word = control_word;
        wire.flow_label = flow_label;
        meta.out_port = port;
        to.out_interface = interface;
        to.lsp_mtu = 0xFFFF;
    }

    @id(101)
    table pseudowire {
        key = { to.label: exact @name("label"); }
        actions = { leave_pseudowire; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    @hidden
    action refuse(Reason reason) {
        meta.reason = reason;
    }

    // The first row that matches counts. A flow label may be missing, since the S bit shows that.
    @hidden
    table pseudowire_check {
        key = {
            wire.tail: ternary;
            to.bottom: ternary;
            wire.flow_label: ternary;
            beneath.is_flow_label: ternary;
            wire.control_word: ternary;
            beneath.nibble: ternary;
            beneath.frames: ternary;
        }
        actions = { refuse; NoAction; }
        const default_action = refuse(Reason.MALFORMED);
        const entries = {
            (false, _, _, _, _, _, _): refuse(Reason.NOT_PROGRAMMED);
            (_, 0, 0, _, _, _, _): refuse(Reason.WRONG_PAYLOAD);
            (_, 0, _, false, _, _, _): refuse(Reason.WRONG_PAYLOAD);
            (_, _, _, _, 1, 1, _): refuse(Reason.ASSOCIATED_CHANNEL);
            (_, _, _, _, 1, 0, AFTER_A_WORD &&& AFTER_A_WORD): NoAction();
            (_, _, _, _, 0, _, AT_ONCE &&& AT_ONCE): NoAction();
        }
    }

    apply {
        pseudowire.apply();
        pseudowire_check.apply();
    }
}

// The next two come after the size test, so they count only what is sent.
control CountPseudowireHead(in decision_t to) {
    @id(100) DIRECT_COUNTER pseudowire_out_count;

    @id(103)
    action count_frame() {
        pseudowire_out_count.count();
    }

    @id(102)
    table pseudowire_out {
        key = { to.label: exact @name("label"); }
        actions = { count_frame; @defaultonly NoAction; }
        const default_action = NoAction;
        counters = pseudowire_out_count;
        size = INTERFACES;
    }

    apply {
        pseudowire_out.apply();
    }
}

// With two tags this writes the inner one, as Link does.
control TagCircuit(inout vlan_h tag, inout egress_t meta, in decision_t to) {
    @id(101) DIRECT_COUNTER circuit_out_count;

    @id(104)
    action send_as_it_is() {
        circuit_out_count.count();
    }

    @id(105)
    action send_tagged(bit<12> vlan) {
        circuit_out_count.count();
        tag.setValid();
        tag.tpid = ETHERTYPE_VLAN;
        tag.priority = 0;
        tag.id = vlan;
    }

    @id(106)
    action circuit_missing() {
        meta.no_mac = true;
    }

    @id(103)
    table circuit_out {
        key = { to.label: exact @name("label"); }
        actions = { send_as_it_is; send_tagged; @defaultonly circuit_missing; }
        const default_action = circuit_missing;
        counters = circuit_out_count;
        size = INTERFACES;
    }

    apply {
        circuit_out.apply();
    }
}
