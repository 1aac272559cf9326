// Picks the one reason, if there is any, for which a packet is not forwarded, and sets its TTL.
control Verdict(inout ingress_t meta, inout decision_t to) {
    @hidden
    action because(Reason reason) {
        meta.reason = reason;
    }

    @hidden
    action as_the_route_says() {
        meta.reason = meta.fault.route;
    }

    // The first row that matches counts. A packet that has arrived does not expire, unless it left
    // a tunnel with a TTL of 0 (RFC 2003 3.1).
    @hidden
    table verdict {
        key = {
            meta.fault.route: ternary;
            meta.opened: ternary;
            meta.parsed.encap: ternary;
            meta.parsed.neighbor_message: ternary;
            meta.routed: ternary;
            meta.martian_source: ternary;
            to.origin: ternary;
            meta.in_ttl: ternary;
        }
        actions = { because; as_the_route_says; }
        const default_action = as_the_route_says;
        const entries = {
            (Reason.FOR_SWITCH, true, _, _, _, _, _, 0): because(Reason.TTL_EXPIRED);
            (Reason.FOR_SWITCH, true, _, _, _, _, _, _): because(Reason.FOR_SWITCH);
            (Reason.FOR_SWITCH, _, _, true, _, _, _, _): because(Reason.NEIGHBOR_DISCOVERY);
            (Reason.FOR_SWITCH, _, Encap.NONE, _, _, _, _, _): because(Reason.FOR_SWITCH);
            (Reason.FOR_SWITCH, _, _, _, _, _, _, _): because(Reason.UNKNOWN_TUNNEL);
            (_, _, _, _, true, true, _, _): because(Reason.MARTIAN_ADDRESS);
            (_, _, _, _, _, _, Origin.WIRE, 0 &&& 0xFE): because(Reason.TTL_EXPIRED);
        }
    }

    apply {
        if (meta.fault.frame != Reason.NONE) {
            meta.fault.headers = meta.fault.frame;
        } else if (meta.parsed.outer_bad) {
            meta.fault.headers = Reason.BAD_IP_HEADER;
        } else if (meta.fault.tunnel != Reason.NONE) {
            meta.fault.headers = meta.fault.tunnel;
        } else if (meta.fault.label != Reason.NONE) {
            meta.fault.headers = meta.fault.label;
        } else if (to.payload != ETHERTYPE_MPLS) {
            // Under a label that travels on, nothing needs to be IP (RFC 4928).
            meta.fault.headers = meta.fault.ip;
        }

        if (meta.fault.headers != Reason.NONE) {
            meta.reason = meta.fault.headers;
        } else {
            verdict.apply();
        }

        // RFC 3032 2.4.1: one less, however many labels and tunnel headers come and go.
        if (to.origin == Origin.WIRE) {
            to.ttl = meta.in_ttl - 1;
        } else {
            to.ttl = meta.in_ttl;
        }
    }
}
