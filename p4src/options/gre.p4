// GRE's optional fields (RFC 2890 2), its ethertype for a group (RFC 5332 6), and bare IP in it
// (RFC 2784).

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

// A `gre` tunnel is MPLS in GRE to a packet that leaves with labels, and IP-in-IP to any other.
// This comes after NextHop.
control ChooseGrePayload(inout options_t option, inout decision_t to) {
    apply {
        option.bare_gre = to.label_bytes == 0 && to.bottom == 1;
        to.encap = option.bare_gre ? Encap.IPIP : Encap.MPLS_GRE;
    }
}

// This comes after AmendGre. TunnelHead has made IP-in-IP, with room for the GRE header.
control InsertBareGre(inout added_t added, in head_t head, in decision_t to) {
    apply {
        added.gre = { head.gre_flags, to.payload };
        added.ipv4.protocol = PROTO_GRE;
        added.ipv6.next_header = PROTO_GRE;
    }
}

#define RETURNS(inner, outer, protocol)                                \
    (inner.isValid() && outer.isValid() && inner.protocol == PROTO_GRE \
     && inner.src == outer.dst && inner.dst == outer.src)

// At the tail, after TunnelCheck. A keepalive holds its own answer, ready to be routed back.
control BareGreTail(in headers_t hdr, inout ingress_t meta, inout options_t option,
                    inout decision_t to) {
    apply {
        if (meta.parsed.sum_in_doubt && meta.fault.tunnel == Reason.NONE) {
            meta.fault.tunnel = Reason.BAD_GRE_CHECKSUM;
        }
        if (RETURNS(hdr.inner_ipv4, hdr.ipv4, protocol)
            || RETURNS(hdr.inner_ipv6, hdr.ipv6, next_header)) {
            option.keepalive = true;
            to.vrf = option.underlay;
        }
    }
}
