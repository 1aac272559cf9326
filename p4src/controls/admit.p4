// Finds the interface that a frame came by, and refuses frames that are not for this switch.
control Admit(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(1)
    action set_interface(interface_t interface, vrf_t vrf, bit<1> mpls, space_t space,
                         bit<1> boundary, bit<1> ppp) {
        meta.known_interface = true;
        meta.mpls_enabled = (bool)mpls;
        meta.in_interface = interface;
        meta.link_space = space;
        meta.from_boundary = (bool)boundary;
        meta.from_ppp = (bool)ppp;
        to.vrf = vrf;
    }

    // A frame with no tag has VLAN 0, as has one whose tag gives only a priority.
    @id(1)
    SHORT_KEY
    table interface {
        key = {
            to.in_port: exact @name("port");
            VLAN_KEY: exact @name("vlan");
        }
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
            VLAN_KEY: exact @name("vlan");
            hdr.ethernet.dst: exact @name("mac");
        }
        actions = { accept_mac; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    @hidden
    action refuse(Reason reason) {
        meta.fault.frame = reason;
    }

    // The first row that matches counts. What came in a group frame is never routed as unicast
    // (RFC 1812 5.3.4); options/multicast.p4 lets the rest in.
    @hidden
    table frame_check {
        key = {
            hdr.ethertype.isValid(): ternary;
            meta.known_interface: ternary;
            meta.own_mac: ternary;
            hdr.ethernet.dst: ternary;
            hdr.ethertype.value: ternary;
            meta.mpls_enabled: ternary;
            meta.parsed.stack_read: ternary;
            meta.parsed.neighbor_message: ternary;
        }
        actions = { refuse; NoAction; }
        const default_action = refuse(Reason.UNKNOWN_ETHERTYPE);
        const entries = {
            (false, _, _, _, _, _, _, _): refuse(Reason.MALFORMED);
            (_, false, _, _, _, _, _, _): refuse(Reason.UNKNOWN_INTERFACE);
            (_, _, false, 0 &&& GROUP_BIT, _, _, _, _): refuse(Reason.WRONG_MAC);
            (_, _, _, _, ETHERTYPE_ARP, _, _, _): refuse(Reason.NEIGHBOR_DISCOVERY);
            (_, _, _, _, ETHERTYPE_MPLS, false, _, _): refuse(Reason.MPLS_DISABLED);
            (_, _, false, _, ETHERTYPE_IPV6, _, _, true): refuse(Reason.NEIGHBOR_DISCOVERY);
#ifdef __TARGET_TOFINO__
            // MLD queries and pings, for ff02::1, ff02::2 and the solicited-node groups. The chip
            // routes no multicast, so it need not tell these from groups that share their MACs.
            (_, _, _, 0x333300000001, ETHERTYPE_IPV6, _, _, _): refuse(Reason.NEIGHBOR_DISCOVERY);
            (_, _, _, 0x333300000002, ETHERTYPE_IPV6, _, _, _): refuse(Reason.NEIGHBOR_DISCOVERY);
            (_, _, _, 0x3333FF000000 &&& 0xFFFFFF000000, ETHERTYPE_IPV6, _, _, _):
                refuse(Reason.NEIGHBOR_DISCOVERY);
#endif
            (_, _, false, _, _, _, _, _): refuse(Reason.NOT_UNICAST);
            (_, _, _, _, ETHERTYPE_MPLS, _, false, _): refuse(Reason.MALFORMED);
            (_, _, _, _, ETHERTYPE_MPLS, _, _, _): NoAction();
            (_, _, _, _, ETHERTYPE_IPV4, _, _, _): NoAction();
            (_, _, _, _, ETHERTYPE_IPV6, _, _, _): NoAction();
        }
    }

    apply {
        if (to.origin == Origin.WIRE) {
            interface.apply();
            station.apply();
        } else {
            meta.known_interface = true;
            meta.own_mac = true;
            meta.mpls_enabled = true;
        }
        frame_check.apply();
    }
}
