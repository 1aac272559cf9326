// What a tunnel's head may do beyond the usual. A tunnel that does none of it has no entry.
control HeadOptions(inout head_t head, in decision_t to) {
    @id(43)
    action set_head(bit<1> inherit_ttl, bit<1> fragments, bit<1> limited, bit<16> port,
                    bit<16> gre_flags, bit<16> gre_protocol, bit<32> gre_key) {
        head.inherit_ttl = (bool)inherit_ttl;
        head.fragments = (bool)fragments;
        head.limited = (bool)limited;
        head.port = port;
        head.gre_flags = gre_flags;
        head.gre_protocol = gre_protocol;
        head.gre_key = gre_key;
    }

#ifdef MORE_HEAD_ACTIONS
#include MORE_HEAD_ACTIONS
#endif

    @id(21)
    table head_options {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { set_head; MORE_HEADS @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        head_options.apply();
    }
}

// RFC 7510 3: without entropy, a source port that is constant but arbitrary. This comes after
// TunnelHead.
control ConstantPort(inout added_t added, in head_t head) {
    apply {
        if (head.port != 0) {
            added.ports.src = head.port;
        }
    }
}
