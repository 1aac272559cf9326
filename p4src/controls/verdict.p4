// Picks the one reason, if there is any, for which a packet is not forwarded, and sets its TTL.
control Verdict(inout ingress_t meta, inout decision_t to) {
    apply {
        if (meta.fault.frame != Reason.NONE) {
            meta.reason = meta.fault.frame;
        } else if (meta.fault.tunnel != Reason.NONE) {
            meta.reason = meta.fault.tunnel;
        } else if (meta.fault.label != Reason.NONE) {
            meta.reason = meta.fault.label;
        } else if (meta.fault.ip != Reason.NONE) {
            meta.reason = meta.fault.ip;
        } else if (meta.fault.route == Reason.FOR_SWITCH) {
            // A packet that has arrived does not expire, but see RFC 2003 3.1 for a TTL of 0.
            if (meta.inner) {
                meta.reason = meta.in_ttl == 0 ? Reason.TTL_EXPIRED : Reason.FOR_SWITCH;
            } else if (meta.parsed.encap != Encap.NONE) {
                meta.reason = Reason.UNKNOWN_TUNNEL;
            } else if (meta.parsed.neighbor_message) {
                meta.reason = Reason.NEIGHBOR_DISCOVERY;
            } else {
                meta.reason = Reason.FOR_SWITCH;
            }
        } else if (meta.routed && meta.martian_source) {
            meta.reason = Reason.MARTIAN_ADDRESS;
        } else if (meta.in_ttl[7:1] == 0 && to.origin == Origin.WIRE) {
            meta.reason = Reason.TTL_EXPIRED;
        } else {
            meta.reason = meta.fault.route;
        }

        // RFC 3032 2.4.1: one less, however many labels and tunnel headers come and go.
        if (to.origin == Origin.WIRE) {
            to.ttl = meta.in_ttl - 1;
        } else {
            to.ttl = meta.in_ttl;
        }
    }
}
