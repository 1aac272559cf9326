// Picks out the BFD packets of configured sessions. Each session has a cell of its own in a meter,
// so no flood of pings, of strangers' packets or of another session's can make it fail.

const bit<16> UDP_PORT_BFD = 3784;
const bit<16> UDP_PORT_BFD_MULTIHOP = 4784;
#define BFD_CELLS 4096

// The outer and the inner packet have the same two addresses, and the inner was never routed.
#define BETWEEN_ENDS(inner, outer, protocol, ttl)                          \
    (inner.isValid() && outer.isValid() && inner.protocol == PROTO_UDP     \
     && inner.ttl == 255 && inner.src == outer.src && inner.dst == outer.dst)

// What a session's `scope` is the id of.
const bit<8> BFD_ON_INTERFACE = 1;
const bit<8> BFD_IN_VRF = 2;
const bit<8> BFD_IN_TUNNEL = 3;

// This comes after all other lookups. A tunnel's session is found whatever VRF the tunnel leads to.
control BfdPeers(in headers_t hdr, inout ingress_t meta, in innermost_t ip, in decision_t to,
                 inout bit<16> meter_cell) {
    bit<8> kind = 0;
    bit<16> scope = 0;
    bit<128> address = 0;

    @id(83)
    action to_session(bit<16> cell) {
        meta.reason = Reason.BFD;
        meter_cell = cell;
    }

    @id(83)
    table bfd_peer {
        key = {
            kind: exact @name("kind");
            scope: exact @name("scope");
            meta.ipv4: exact @name("ipv4");
            address: exact @name("address");
        }
        actions = { to_session; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        if (meta.tunnelled && hdr.inner_ports.isValid() && hdr.inner_ports.dst == UDP_PORT_BFD) {
            if (meta.routed && !meta.from_boundary && meta.fault.frame == Reason.NONE
                && meta.fault.tunnel == Reason.NONE
                && (BETWEEN_ENDS(hdr.inner_ipv4, hdr.ipv4, protocol, ttl)
                    || BETWEEN_ENDS(hdr.inner_ipv6, hdr.ipv6, next_header, hop_limit))) {
                kind = BFD_IN_TUNNEL;
                scope = to.tunnel_in;
            }
        } else if (meta.reason == Reason.FOR_SWITCH) {
            address = ip.src;
            if (ip.udp_port == UDP_PORT_BFD_MULTIHOP) {
                kind = BFD_IN_VRF;
                scope = to.vrf;
            } else if (ip.udp_port == UDP_PORT_BFD && !meta.opened) {
                if (to.origin == Origin.OWN) {
                    meta.reason = Reason.BFD;  // The controller's marker, on its way back.
                } else if (to.ip_ttl == 255) {
                    kind = BFD_ON_INTERFACE;  // RFC 5881 5.
                    scope = meta.in_interface;
                }
            }
        }
        if (kind != 0) {
            bfd_peer.apply();
        }
    }
}
