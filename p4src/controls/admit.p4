// Finds the interface that a frame came by, and refuses frames that are not for this switch.
control Admit(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(1)
    action set_interface(vrf_t vrf, bit<1> mpls) {
        meta.known_interface = true;
        meta.mpls_enabled = (bool)mpls;
        to.vrf = vrf;
    }

    @id(1)
    table interface {
        key = { to.in_port: exact @name("port"); }
        actions = { set_interface; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    @id(2)
    action accept_mac() {
        meta.own_mac = true;
    }

    // A table, since a chip cannot compare two 48-bit fields in one step.
    @id(2)
    table station {
        key = {
            to.in_port: exact @name("port");
            hdr.ethernet.dst: exact @name("mac");
        }
        actions = { accept_mac; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    apply {
        if (!hdr.ethernet.isValid()) {
            meta.fault.frame = Reason.MALFORMED;
        } else {
            if (to.origin == Origin.WIRE) {
                interface.apply();
                station.apply();
            } else {
                meta.known_interface = true;
                meta.own_mac = true;
                meta.mpls_enabled = true;
            }

            if (!meta.known_interface) {
                meta.fault.frame = Reason.UNKNOWN_INTERFACE;
            } else if (!meta.own_mac && hdr.ethernet.dst[40:40] == 0) {
                meta.fault.frame = Reason.WRONG_MAC;
            } else if (hdr.ethernet.ethertype == ETHERTYPE_ARP) {
                meta.fault.frame = Reason.NEIGHBOR_DISCOVERY;
            } else if (hdr.ethernet.ethertype == ETHERTYPE_MPLS) {
                if (!meta.mpls_enabled) {
                    meta.fault.frame = Reason.MPLS_DISABLED;
                } else if (!meta.own_mac) {
                    meta.fault.frame = Reason.NOT_UNICAST;
                } else if (!meta.parsed.stack_read) {
                    meta.fault.frame = Reason.MALFORMED;
                }
            } else if (hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
                if (meta.parsed.outer_bad) {
                    meta.fault.frame = Reason.BAD_IP_HEADER;
                } else if (!meta.own_mac) {
                    // RFC 1812 5.3.4: what came in a group frame is never routed as unicast.
                    if (meta.parsed.neighbor_message) {
                        meta.fault.frame = Reason.NEIGHBOR_DISCOVERY;
                    } else {
                        meta.fault.frame = Reason.NOT_UNICAST;
                    }
                }
            } else if (hdr.ethernet.ethertype == ETHERTYPE_IPV4
                       || hdr.ethernet.ethertype == ETHERTYPE_IPV6) {
                meta.fault.frame = Reason.MALFORMED;
            } else {
                meta.fault.frame = Reason.UNKNOWN_ETHERTYPE;
            }
        }
    }
}
