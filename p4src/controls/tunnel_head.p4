// Puts a tunnel's headers in front of the packet (RFC 4023 3 and 4, RFC 7510 3, RFC 2003 3.1).
// The target fills in the checksums, and the identification where `may_fragment` is set.
control TunnelHead(inout added_t added, inout egress_t meta, in decision_t to) {
    bit<6> outer_dscp = 0;
    bit<2> outer_ecn = 0;
    bit<8> protocol = 0;

    @id(30)
    action encapsulate_v4(bit<32> local, bit<32> remote, bit<8> ttl, bit<6> dscp,
                          bit<1> inherit_dscp, bit<1> entropy, bit<1> udp_checksum,
                          bit<1> may_fragment) {
        added.ipv4.setValid();
        added.ipv4.version = 4;
        added.ipv4.ihl = 5;
        added.ipv4.identification = 0;
        added.ipv4.reserved = 0;
        added.ipv4.dont_fragment = 1;
        added.ipv4.more_fragments = 0;
        added.ipv4.offset = 0;
        added.ipv4.ttl = ttl;
        added.ipv4.checksum = 0;
        added.ipv4.src = local;
        added.ipv4.dst = remote;
        outer_dscp = dscp;
        meta.inherit_dscp = (bool)inherit_dscp;
        meta.use_entropy = (bool)entropy;
        meta.udp_checksum = (bool)udp_checksum;
        meta.may_fragment = (bool)may_fragment;
    }

    @id(31)
    action encapsulate_v6(bit<128> local, bit<128> remote, bit<8> ttl, bit<6> dscp,
                          bit<1> inherit_dscp, bit<1> entropy, bit<1> udp_checksum) {
        added.ipv6.setValid();
        added.ipv6.version = 6;
        added.ipv6.flow_label = 0;
        added.ipv6.hop_limit = ttl;
        added.ipv6.src = local;
        added.ipv6.dst = remote;
        outer_dscp = dscp;
        meta.inherit_dscp = (bool)inherit_dscp;
        meta.use_entropy = (bool)entropy;
        meta.udp_checksum = (bool)udp_checksum;
    }

    @id(32)
    action not_programmed() {
        meta.reason = Reason.NOT_PROGRAMMED;
    }

    @id(16)
    table tunnel {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { encapsulate_v4; encapsulate_v6; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = TUNNELS;
    }

    apply {
        tunnel.apply();

        if (to.encap == Encap.MPLS_UDP) {
            protocol = PROTO_UDP;
            added.ports.setValid();
            added.ports.src = 0xC000;
            added.ports.dst = UDP_PORT_MPLS;
            added.udp.setValid();
            added.udp.length = meta.size + 8;
            added.udp.checksum = 0;
            meta.size = meta.size + 8;
            if (meta.use_entropy) {
                added.ports.src[13:0] = meta.entropy[13:0];
            }
        } else if (to.encap == Encap.MPLS_GRE) {
            protocol = PROTO_GRE;
            added.gre.setValid();
            added.gre.flags = 0;
            added.gre.protocol = ETHERTYPE_MPLS;
            meta.size = meta.size + 4;
        } else if (to.encap == Encap.MPLS_IP) {
            protocol = PROTO_MPLS;
        } else if (to.payload == ETHERTYPE_IPV4) {
            protocol = PROTO_IPV4;
        } else {
            protocol = PROTO_IPV6;
        }

        if (to.encap == Encap.IPIP) {
            outer_ecn = to.ecn;  // RFC 6040 4.1, normal mode.
            if (meta.inherit_dscp) {
                outer_dscp = to.dscp;
            }
        } else if (meta.inherit_dscp) {
            outer_dscp = meta.top_tc ++ 3w0;
        }

        if (added.ipv4.isValid()) {
            meta.ethertype = ETHERTYPE_IPV4;
            added.ipv4.dscp = outer_dscp;
            added.ipv4.ecn = outer_ecn;
            added.ipv4.protocol = protocol;
            added.ipv4.total_length = meta.size + 20;
            // RFC 2003 3.1: an inner DF is always copied outward.
            if (meta.may_fragment && (to.encap != Encap.IPIP || to.dont_fragment == 0)) {
                added.ipv4.dont_fragment = 0;
            }
        } else if (added.ipv6.isValid()) {
            meta.ethertype = ETHERTYPE_IPV6;
            added.ipv6.dscp = outer_dscp;
            added.ipv6.ecn = outer_ecn;
            added.ipv6.next_header = protocol;
            added.ipv6.payload_length = meta.size;
            if (meta.use_entropy) {
                // RFC 6438. The top bit keeps it from ever being 0, which means "no flow".
                added.ipv6.flow_label = 1w1 ++ meta.entropy[31:13];
            }
        }
    }
}
