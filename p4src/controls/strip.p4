// Gives its TTL to what will be on top, and takes off the tunnel header and labels that end here.
control Strip(inout headers_t hdr, inout ingress_t meta, in decision_t to) {
    @hidden
    action to_outer_v4() {
        hdr.ipv4.ttl = to.ttl;
        meta.resum_outer = true;
    }

    @hidden
    action to_outer_v6() {
        hdr.ipv6.hop_limit = to.ttl;
    }

    @hidden
    action to_inner_v4() {
        hdr.inner_ipv4.ttl = to.ttl;
        hdr.inner_ipv4.ecn = to.ecn;
        meta.resum_inner = true;
    }

    @hidden
    action to_inner_v6() {
        hdr.inner_ipv6.hop_limit = to.ttl;
        hdr.inner_ipv6.ecn = to.ecn;
    }

    @hidden action to_second_label() { hdr.mpls[1].ttl = to.ttl; }
    @hidden action to_third_label() { hdr.mpls[2].ttl = to.ttl; }
    @hidden action to_fourth_label() { hdr.mpls[3].ttl = to.ttl; }

    // Under a swapped label nothing changes (RFC 3032 2.4.2).
    @hidden
    table give_ttl {
        key = {
            to.payload: ternary;
            meta.opened: ternary;
            to.label_bytes: ternary;
            to.pops: ternary;
        }
        actions = {
            to_outer_v4; to_outer_v6; to_inner_v4; to_inner_v6;
            to_second_label; to_third_label; to_fourth_label; NoAction;
        }
        const default_action = NoAction;
        const entries = {
            (ETHERTYPE_IPV4, false, _, _): to_outer_v4();
            (ETHERTYPE_IPV6, false, _, _): to_outer_v6();
            (ETHERTYPE_IPV4, true, _, _): to_inner_v4();
            (ETHERTYPE_IPV6, true, _, _): to_inner_v6();
            (_, _, 0, 1): to_second_label();
            (_, _, 0, 2): to_third_label();
            (_, _, 0, 3): to_fourth_label();
        }
    }

    // A frame that came labelled has none of these.
    @hidden
    action open() {
        hdr.ipv4.setInvalid();
        hdr.ipv4_options.setInvalid();
        hdr.ipv6.setInvalid();
        hdr.ipv6_options.setInvalid();
        hdr.ports.setInvalid();
        hdr.udp.setInvalid();
        hdr.gre.setInvalid();
    }

    @hidden action pop1() { open(); hdr.mpls[0].setInvalid(); }
    @hidden action pop2() { pop1(); hdr.mpls[1].setInvalid(); }
    @hidden action pop3() { pop2(); hdr.mpls[2].setInvalid(); }

    @hidden
    table take_off {
        key = {
            meta.opened: ternary;
            to.pops: ternary;
        }
        actions = { open; pop1; pop2; pop3; NoAction; }
        const default_action = NoAction;
        const entries = {
            (true, 0): open();
            (true, 1): pop1();
            (true, 2): pop2();
            (true, _): pop3();
        }
    }

    apply {
        give_ttl.apply();
        take_off.apply();
        hdr.vlan.setInvalid();
    }
}
