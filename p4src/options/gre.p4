// GRE's optional fields (RFC 2890 2), and its ethertype for a group (RFC 5332 6).

// This comes before TunnelHead, which needs the size. The target fills in the checksum and the
// sequence number.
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

control AmendGre(inout added_t added, in head_t head) {
    apply {
        if (head.gre_protocol != 0) {
            added.gre.flags = head.gre_flags;
            added.gre.protocol = head.gre_protocol;
        }
    }
}
