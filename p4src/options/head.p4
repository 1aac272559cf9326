// What a tunnel's head may do beyond the usual. A tunnel that does none of it has no entry.
control HeadOptions(inout head_t head, in decision_t to) {
    @id(43)
    action set_head(bit<1> inherit_ttl, bit<1> fragments, bit<1> limited, bit<16> port,
                    bit<16> gre_flags, bit<16> gre_protocol, bit<32> gre_key) {
        head = { (bool)inherit_ttl, (bool)fragments, (bool)limited, port,
                 gre_flags, gre_protocol, gre_key };
    }

    @id(21)
    table head_options {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { set_head; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        head_options.apply();
    }
}

// RFC 2890 2. This comes before TunnelHead, which needs the size. The target fills in the checksum
// and the sequence number.
control AddGreFields(inout added_t added, inout egress_t meta, in head_t head) {
    apply {
        if (head.gre_flags & GRE_CHECKSUM != 0) {
            added.gre_checksum = { 0, 0 };
            meta.size = meta.size + 4;
        }
        if (head.gre_flags & GRE_KEYED != 0) {
            added.gre_key = { head.gre_key };
            meta.size = meta.size + 4;
        }
        if (head.gre_flags & GRE_SEQUENCE != 0) {
            added.gre_sequence = { 0 };
            meta.size = meta.size + 4;
        }
    }
}

// This comes after TunnelHead.
control AmendHead(inout added_t added, in head_t head, in decision_t to) {
    apply {
        if (head.gre_protocol != 0) {
            added.gre.flags = head.gre_flags;
            added.gre.protocol = head.gre_protocol;
        }
        if (head.port != 0) {
            added.ports.src = head.port;  // RFC 7510 3: one that is constant, but not well known.
        }
        if (head.inherit_ttl) {
            added.ipv4.ttl = to.ttl;
            added.ipv6.hop_limit = to.ttl;
        }
    }
}
