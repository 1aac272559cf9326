// What a tunnel's tail may take from the outer header (RFC 4023 5.3).

#define OUTER_DSCP (hdr.ipv4.isValid() ? hdr.ipv4.dscp : hdr.ipv6.dscp)

// This comes before the labels are looked up.
control UniformClass(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    bit<6> dscp;

    apply {
        dscp = OUTER_DSCP;
        if (meta.parsed.encap == Encap.IPIP) {
            to.dscp = dscp;
        } else {
            meta.looked_up0.tc = dscp[5:3];
        }
    }
}

// Takes off what Strip does not know of.
control StripOptions(inout headers_t hdr, in ingress_t meta, in decision_t to) {
    apply {
        hdr.inner_vlan.setInvalid();
        hdr.snap.setInvalid();
        hdr.pppoe.setInvalid();
        if (meta.tunnelled) {
            hdr.hop_by_hop.setInvalid();
            hdr.more_options.setInvalid();
            hdr.gre_checksum.setInvalid();
            hdr.gre_key.setInvalid();
            hdr.gre_sequence.setInvalid();
            if (meta.uniform_qos && meta.parsed.encap == Encap.IPIP) {
                hdr.inner_ipv4.dscp = to.dscp;
                hdr.inner_ipv6.dscp = to.dscp;
            }
        }
    }
}
