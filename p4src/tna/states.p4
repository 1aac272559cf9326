// More states for FrameParser. additions.p4 has the cases that lead here.

state fragment {
    parsed.fragment = true;
    transition accept;
}

#ifdef WITH_BOUNDARY
// These look for a tunnel's UDP port where the shared states read no ports: in a first fragment,
// and behind one extension header of 8 bytes.
#define TUNNEL_PORTS(found) UDP_PORT_MPLS: found; UDP_PORT_DTLS: found; default: accept;

#define PORT_STATES(part)                                                                  \
    state part##_udp_piece {                                                               \
        transition select(pkt.lookahead<ports_h>().dst) { TUNNEL_PORTS(part##_found) }     \
    }                                                                                      \
    state part##_ipv6_piece {                                                              \
        transition select(pkt.lookahead<extension_h>().next_header,                        \
                          pkt.lookahead<extension_h>().offset) {                           \
            (PROTO_UDP, 0 &&& 0xFFF8): part##_udp_behind;                                  \
            default: accept;                                                               \
        }                                                                                  \
    }                                                                                      \
    state part##_extension {                                                               \
        transition select(pkt.lookahead<bit<16>>()) {                                      \
            (bit<16>)PROTO_UDP << 8: part##_udp_behind;                                    \
            default: accept;                                                               \
        }                                                                                  \
    }                                                                                      \
    state part##_udp_behind {                                                              \
        transition select(pkt.lookahead<extension_h>().dst) { TUNNEL_PORTS(part##_found) } \
    }                                                                                      \
    state part##_found {                                                                   \
        parsed.part##_tunnel_port = true;                                                  \
        transition accept;                                                                 \
    }

PORT_STATES(outer)
PORT_STATES(inner)

state first_udp_fragment {
    parsed.fragment = true;
    transition outer_udp_piece;
}

state ipv6_fragment {
    parsed.fragment = true;
    transition outer_ipv6_piece;
}

state other_udp {
    transition select(hdr.ports.dst) {
        UDP_PORT_DTLS: outer_found;
        default: accept;
    }
}

state inner_udp {
    pkt.extract(hdr.inner_ports);
    transition select(hdr.inner_ports.dst) { TUNNEL_PORTS(inner_found) }
}
#endif
