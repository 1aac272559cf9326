// Secured tunnels (RFC 4023 8.1, RFC 7510 6). The controller or its worker does the cryptography
// alone: it takes a tunnel's packet as the head built it, and gives the tail one as it was built.

#define LOOKS_ENCRYPTED(ip) (ip.protocol == PROTO_ESP || ip.udp_port == UDP_PORT_DTLS)

// The packets given to the controller, and those that it handed back. The difference was lost.
@id(9) counter(2, CounterType.packets_and_bytes) handovers;
const bit<32> HANDED_OVER = 0;
const bit<32> HANDED_BACK = 1;

// What the switch makes itself is exempt: an error may take the labels of the packet it is about.
control RefuseClearText(inout ingress_t meta, in options_t option, in decision_t to) {
    @id(81)
    action admit_tunnel() {
    }

    @id(82)
    action refuse_tunnel() {
        meta.fault.tunnel = Reason.WRONG_TUNNEL;
    }

    // A label that is bound to some tunnels has an entry for each, and one of length 0 for all
    // others. There is a table for each of those in controls/labels.p4.
#define BINDING_TABLE(number, title, its_space, its_label)                \
    @id(number)                                                           \
    table title {                                                         \
        key = {                                                           \
            its_space: exact @name("space");                              \
            its_label: exact @name("label");                              \
            to.tunnel_in: lpm @name("tunnel");                            \
        }                                                                 \
        actions = { admit_tunnel; refuse_tunnel; @defaultonly NoAction; } \
        const default_action = NoAction;                                  \
        size = LABELS;                                                    \
    }

    BINDING_TABLE(51, first_pop_from, option.first_space, LOOKED_UP(0).label)
    BINDING_TABLE(52, second_pop_from, meta.second_space, meta.second_label)
    BINDING_TABLE(53, label_from, meta.last_space, to.label)

    apply {
        if (to.origin != Origin.OWN) {
            if (option.secured == 0) {
                meta.fault.tunnel = Reason.CLEAR_TEXT;
            } else {
                first_pop_from.apply();
                second_pop_from.apply();
                label_from.apply();
            }
        }
    }
}

// Only a tunnel's remote end gets a share of the controller's time.
control ClassifyEncrypted(inout ingress_t meta, in innermost_t ip, in decision_t to) {
    @id(54)
    action decrypt() {
        meta.reason = Reason.DECRYPTION;
    }

    @id(55)
    action stranger() {
        meta.reason = Reason.UNKNOWN_TUNNEL;
    }

    @id(33)
    table secured_tail {
        key = {
            meta.ipv4: exact @name("ipv4");
            ip.protocol: exact @name("protocol");
            ip.dst: exact @name("local");
            ip.src: exact @name("remote");
            to.vrf: exact @name("underlay");
        }
        actions = { decrypt; @defaultonly stranger; }
        const default_action = stranger;
        size = TUNNELS;
    }

    apply {
        secured_tail.apply();
    }
}
