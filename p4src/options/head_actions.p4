// One more action for HeadOptions: MPLS in UDP to a destination port other than 6635.

@id(60)
action set_udp_head(bit<1> inherit_ttl, bit<1> fragments, bit<1> limited, bit<16> port,
                    bit<16> udp_port) {
    set_head(inherit_ttl, fragments, limited, port, 0, 0, 0);
    head.udp_port = udp_port;
}
