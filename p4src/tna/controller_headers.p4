// The headers of frames to and from the controller. v1model/controller_headers.p4 explains the
// fields that both targets have.
//
// P4Runtime is told of fields that are whole bytes. The chip builds the punt from the containers of
// the bridge header, where small fields share a byte with padding that may hold anything. So the
// program uses a second declaration of the same bytes, and the controller masks the padding off.

typedef port_t punt_port_t;
typedef bit<1> punt_flag_t;

// Egress mirrors a frame that ingress has already stripped. The fields from `popped_label` on let
// the controller undo that.
@controller_header("packet_in")
header packet_in_bytes_h {
    @id(1) Reason      reason;
    @id(2) Origin      origin;
    @id(4) bit<16>     port;          // The low 9 bits.
    @id(5) vrf_t       vrf;
    @id(6) tunnel_t    tunnel_in;
    @id(7) tunnel_t    tunnel_out;
    @id(8) neighbor_t  neighbor;
    @id(9) bit<16>     room;
    @id(10) bit<8>     pops;
    @id(12) bit<8>     switched;      // The lowest bit.
    // These two lie as in a label stack entry: the top 20 bits, and then the class and S.
    @id(13) bit<24>    popped_label;
    @id(16) bit<8>     popped_tc;
    @id(18) bit<8>     ip_ttl;
    @id(19) @padding bit<8> pad5;
    @id(20) bit<8>     ip_ecn;        // The low 2 bits.
    @id(28) bit<8>     ttl;
    @id(27) next_hop_t next_hop;
}

header packet_in_h {
    Reason     reason;
    Origin     origin;
    @padding bit<7> pad1;
    port_t     port;
    vrf_t      vrf;
    tunnel_t   tunnel_in;
    tunnel_t   tunnel_out;
    neighbor_t neighbor;
    bit<16>    room;
    bit<8>     pops;
    @padding bit<7> pad2;
    bit<1>     switched;
    label_t    popped_label;
    @padding bit<4> pad3;
    @padding bit<4> pad4;
    bit<3>     popped_tc;
    bit<1>     popped_bottom;
    bit<8>     ip_ttl;
    @padding bit<14> pad5;
    bit<2>     ip_ecn;
    bit<8>     ttl;
    next_hop_t next_hop;
}

@controller_header("packet_out")
header packet_out_bytes_h {
    @id(1) Origin  origin;
    @id(5) bit<8>  whole;
    @id(3) bit<16> port;
    @id(4) vrf_t   vrf;
}

header packet_out_h {
    Origin origin;
    @padding bit<7> pad;
    bit<1> whole;
    @padding bit<7> pad_port;
    port_t port;
    vrf_t  vrf;
}
