// Picks the one reason, if there is any, for which a packet is not forwarded, and sets its TTL.
control Verdict(inout ingress_t meta, inout decision_t to) {
    @hidden
    action because(Reason reason) {
        meta.reason = reason;
    }

    @hidden
    action discard() {
        meta.reason = meta.fault.route;
    }

    // RFC 3032 2.4.1: one less, however many labels and tunnel headers come and go.
    @hidden
    action pass_on() {
        meta.reason = meta.fault.route;
        to.ttl = meta.in_ttl - 1;
    }

    @hidden
    action send_own() {
        meta.reason = meta.fault.route;
        to.ttl = meta.in_ttl;
    }

    // The first row that matches counts. A packet that has arrived does not expire, unless it left
    // a tunnel with a TTL of 0 (RFC 2003 3.1).
    @hidden
    table verdict {
        key = {
            meta.special: ternary;
            meta.ipv4: ternary;
            meta.routed: ternary;
            to.bottom: ternary;
            meta.fault.route: ternary;
            meta.opened: ternary;
            meta.parsed.encap: ternary;
            meta.parsed.neighbor_message: ternary;
            meta.martian_source: ternary;
            to.origin: ternary;
            meta.in_ttl: ternary;
        }
        actions = { because; discard; pass_on; send_own; }
        const default_action = pass_on;
#define FOR_US Reason.FOR_SWITCH
#define A_DROP (Reason)FIRST_DROP &&& (Reason)FIRST_DROP
        const entries = {
            (ROUTER_ALERT, _, _, 0, _, _, _, _, _, _, _): because(Reason.ROUTER_ALERT);
            (ROUTER_ALERT, _, _, _, _, _, _, _, _, _, _): because(Reason.UNKNOWN_LABEL);
            (_, _, true, 0, _, _, _, _, _, _, _): because(Reason.TOO_MANY_POPS);
            (IPV4_NULL, false, _, _, _, _, _, _, _, _, _): because(Reason.NOT_IP);
            (IPV6_NULL, true, _, _, _, _, _, _, _, _, _): because(Reason.NOT_IP);
            (_, _, _, _, FOR_US, true, _, _, _, _, 0): because(Reason.TTL_EXPIRED);
            (_, _, _, _, FOR_US, true, _, _, _, _, _): because(Reason.FOR_SWITCH);
            (_, _, _, _, FOR_US, _, _, true, _, _, _): because(Reason.NEIGHBOR_DISCOVERY);
            (_, _, _, _, FOR_US, _, Encap.NONE, _, _, _, _): because(Reason.FOR_SWITCH);
            (_, _, _, _, FOR_US, _, _, _, _, _, _): because(Reason.UNKNOWN_TUNNEL);
            (_, _, _, _, A_DROP, _, _, _, _, _, _): discard();
            (_, _, true, _, _, _, _, _, true, _, _): because(Reason.MARTIAN_ADDRESS);
            (_, _, _, _, _, _, _, _, _, Origin.OWN, _): send_own();
            (_, _, _, _, _, _, _, _, _, _, 0 &&& 0xFE): because(Reason.TTL_EXPIRED);
        }
    }

    apply {
        if (meta.fault.frame != Reason.NONE) {
            meta.reason = meta.fault.frame;
        } else if (meta.fault.tunnel != Reason.NONE) {
            meta.reason = meta.fault.tunnel;
        } else if (meta.fault.unknown_label) {
            meta.reason = Reason.UNKNOWN_LABEL;
        } else if (meta.fault.ip != Reason.NONE && to.payload != ETHERTYPE_MPLS) {
            // Under a label that travels on, nothing needs to be IP (RFC 4928).
            meta.reason = meta.fault.ip;
        } else {
            verdict.apply();
        }
    }
}
