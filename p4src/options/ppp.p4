// PPP links, framed by PPPoE (RFC 3032 4, RFC 2516). The controller negotiates, and a link has
// entries here only while LCP is open. Their three bits say which of IPCP, IPV6CP and MPLSCP are.

#define IS_OPEN(ethertype)                                                                    \
    ((ethertype == ETHERTYPE_IPV4 && ipv4 == 1) || (ethertype == ETHERTYPE_IPV6 && ipv6 == 1) \
     || (ethertype == ETHERTYPE_MPLS && mpls == 1))

// This amends what Admit made of a frame that has a PPPoE header, or came by a PPP link.
control AdmitPpp(in headers_t hdr, inout ingress_t meta) {
    bool is_open = false;

    @id(52)
    action accept_ppp(bit<16> session, mac_t peer, bit<1> ipv4, bit<1> ipv6, bit<1> mpls) {
        is_open = hdr.pppoe.session == session && hdr.ethernet.src == peer
                  && IS_OPEN(hdr.ethertype.value);
    }

    @id(31)
    table ppp_in {
        key = { meta.in_interface: exact @name("interface"); }
        actions = { accept_ppp; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    apply {
        if (!meta.known_interface || !hdr.ethertype.isValid()
            || meta.fault.frame == Reason.WRONG_MAC) {
            return;
        }
        if (!meta.from_ppp || !hdr.pppoe.isValid()) {
            meta.fault.frame = Reason.UNKNOWN_ETHERTYPE;
            if (meta.from_ppp && (hdr.ethertype.value == ETHERTYPE_PPPOE_DISCOVERY
                                  || hdr.ethertype.value == ETHERTYPE_PPPOE_SESSION)) {
                meta.fault.frame = Reason.PPP_CONTROL;
            }
        } else if (!meta.own_mac) {
            meta.fault.frame = Reason.WRONG_MAC;
        } else if (meta.fault.frame == Reason.NONE) {
            ppp_in.apply();
            if (!is_open) {
                meta.fault.frame = Reason.PPP_CLOSED;
            } else if (meta.parsed.ppp_bad) {
                meta.fault.frame = Reason.MALFORMED;
            }
        }
    }
}

// This comes after Link.
control FramePpp(inout headers_t hdr, inout egress_t meta, in decision_t to) {
    bool is_open = false;

    @id(53)
    action frame_ppp(bit<16> session, mac_t peer, bit<1> ipv4, bit<1> ipv6, bit<1> mpls) {
        hdr.ethernet.dst = peer;
        hdr.pppoe = { PPPOE_START, session, meta.size + 2 };
        is_open = IS_OPEN(hdr.ethertype.value);
    }

    @id(32)
    table ppp_out {
        key = { to.out_interface: exact @name("interface"); }
        actions = { frame_ppp; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    apply {
        ppp_out.apply();
        if (!is_open) {
            meta.reason = Reason.PPP_CLOSED;
        }
    }
}

// The last step for any frame that has a PPPoE header. A second time, it changes nothing.
control PppProtocol(inout ethertype_h ethertype) {
    apply {
        if (ethertype.value == ETHERTYPE_IPV4) {
            ethertype.value = PPP_IPV4;
        } else if (ethertype.value == ETHERTYPE_IPV6) {
            ethertype.value = PPP_IPV6;
        } else if (ethertype.value == ETHERTYPE_MPLS) {
            ethertype.value = PPP_MPLS;
        }
    }
}
