// Puts a tunnel's headers in front of the packet (RFC 4023 3 and 4, RFC 7510 3, RFC 2003 3.1).
// The target fills in the checksums, and the identification where `may_fragment` is set.
control TunnelHead(inout added_t added, inout egress_t meta, in decision_t to) {
    bit<8> protocol;

    @hidden
    action add_udp() {
        protocol = PROTO_UDP;
        added.ports.setValid();
        added.ports.src = 0xC000;
        added.ports.dst = UDP_PORT_MPLS;
        added.udp.setValid();
        added.udp.length = meta.size + 8;
        added.udp.checksum = 0;
        meta.size = meta.size + 8;
    }

    @hidden
    action add_gre() {
        protocol = PROTO_GRE;
        added.gre.setValid();
        added.gre.flags = 0;
        added.gre.protocol = ETHERTYPE_MPLS;
        meta.size = meta.size + 4;
    }

    @hidden
    action add_nothing(bit<8> inner) {
        protocol = inner;
    }

    @hidden
    table shim {
        key = {
            to.encap: ternary;
            to.payload: ternary;
        }
        actions = { add_udp; add_gre; add_nothing; }
        const default_action = add_nothing(PROTO_MPLS);
        const entries = {
            (Encap.MPLS_UDP, _): add_udp();
            (Encap.MPLS_GRE, _): add_gre();
            (Encap.IPIP, ETHERTYPE_IPV4): add_nothing(PROTO_IPV4);
            (Encap.IPIP, ETHERTYPE_IPV6): add_nothing(PROTO_IPV6);
        }
    }

    @id(30)
    action encapsulate_v4(bit<32> local, bit<32> remote, bit<8> ttl, bit<6> dscp,
                          bit<1> inherit_dscp, bit<1> entropy, bit<1> udp_checksum,
                          bit<1> may_fragment) {
        added.ipv4.setValid();
        added.ipv4.version = 4;
        added.ipv4.ihl = 5;
        added.ipv4.dscp = dscp;
        added.ipv4.ecn = ECN_NOT_ECT;
        added.ipv4.total_length = meta.size + 20;
        added.ipv4.identification = 0;
        added.ipv4.reserved = 0;
        added.ipv4.dont_fragment = 1;
        added.ipv4.more_fragments = 0;
        added.ipv4.offset = 0;
        added.ipv4.ttl = ttl;
        added.ipv4.protocol = protocol;
        added.ipv4.checksum = 0;
        added.ipv4.src = local;
        added.ipv4.dst = remote;
        meta.ethertype = ETHERTYPE_IPV4;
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
        added.ipv6.dscp = dscp;
        added.ipv6.ecn = ECN_NOT_ECT;
        added.ipv6.flow_label = 0;
        added.ipv6.payload_length = meta.size;
        added.ipv6.next_header = protocol;
        added.ipv6.hop_limit = ttl;
        added.ipv6.src = local;
        added.ipv6.dst = remote;
        meta.ethertype = ETHERTYPE_IPV6;
        meta.inherit_dscp = (bool)inherit_dscp;
        meta.use_entropy = (bool)entropy;
        meta.udp_checksum = (bool)udp_checksum;
    }

    @id(32)
    action not_programmed() {
        meta.no_tunnel = true;
    }

    @id(16)
    table tunnel {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { encapsulate_v4; encapsulate_v6; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = TUNNELS;
    }

#define CLASS_ACTIONS(ip)                                                               \
    @hidden action ip##_copy_ecn() { added.ip.ecn = to.ecn; }                           \
    @hidden action ip##_copy_both() { added.ip.ecn = to.ecn; added.ip.dscp = to.dscp; } \
    @hidden action ip##_set_dscp(bit<6> dscp) { added.ip.dscp = dscp; }

#define CLASS_ENTRIES(is_v4, ip)                    \
    (is_v4, Encap.IPIP, true, _): ip##_copy_both(); \
    (is_v4, Encap.IPIP, false, _): ip##_copy_ecn(); \
    (is_v4, _, true, 1): ip##_set_dscp(8);          \
    (is_v4, _, true, 2): ip##_set_dscp(16);         \
    (is_v4, _, true, 3): ip##_set_dscp(24);         \
    (is_v4, _, true, 4): ip##_set_dscp(32);         \
    (is_v4, _, true, 5): ip##_set_dscp(40);         \
    (is_v4, _, true, 6): ip##_set_dscp(48);         \
    (is_v4, _, true, 7): ip##_set_dscp(56);

    CLASS_ACTIONS(ipv4)
    CLASS_ACTIONS(ipv6)

    // IP-in-IP copies ECN outward (RFC 6040 4.1). To inherit is to take the inner DSCP, or 8 times
    // the top label's class.
    @hidden
    table outer_class {
        key = {
            added.ipv4.isValid(): ternary;
            to.encap: ternary;
            meta.inherit_dscp: ternary;
            meta.top_tc: ternary;
        }
        actions = {
            ipv4_copy_ecn; ipv4_copy_both; ipv4_set_dscp;
            ipv6_copy_ecn; ipv6_copy_both; ipv6_set_dscp; NoAction;
        }
        const default_action = NoAction;
        const entries = {
            CLASS_ENTRIES(true, ipv4)
            CLASS_ENTRIES(false, ipv6)
        }
    }

    apply {
        shim.apply();
        tunnel.apply();
        outer_class.apply();
        if (meta.use_entropy && added.ports.isValid()) {
            added.ports.src[13:0] = meta.port_entropy;
        }
        if (meta.use_entropy && added.ipv6.isValid()) {
            // RFC 6438. The top bit keeps it from ever being 0, which means "no flow".
            added.ipv6.flow_label[19:19] = 1;
            added.ipv6.flow_label[18:0] = meta.flow_entropy;
        }
        // RFC 2003 3.1: an inner DF is always copied outward.
        if (meta.may_fragment && (to.encap != Encap.IPIP || to.dont_fragment == 0)) {
            added.ipv4.dont_fragment = 0;
        }
    }
}
