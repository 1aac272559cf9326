// The headers of frames to and from the controller. Every field is whole bytes, since PI 0.1.0,
// the P4Runtime server of packaged BMv2 builds, misreads one that does not end on a byte.

typedef bit<16> punt_port_t;
typedef bit<8>  punt_flag_t;  // 0 or 1.

// What a punt must bring back to take the same way again. `member` is 1 more than the bucket of a
// group, `space` is that of the top label, and `alerted` says that a router alert has been seen.
// `secured` says that the controller has decrypted the packet, or encrypted it; `handed_back`, that
// it did so just now. `clamped` says that it has dealt with the TCP MSS.
#define RESUME_FIELDS                \
    @id(21) bit<16> member;          \
    @id(22) space_t space;           \
    @id(23) @padding bit<8> pad_out; \
    @id(28) bit<8> secured;          \
    @id(29) bit<8> handed_back;      \
    @id(24) bit<8> alerted;          \
    @id(30) bit<8> clamped;

// In front of a punted frame: why it was punted, and what the pipeline had decided by then.
@controller_header("packet_in")
header packet_in_h {
    @id(1) Reason     reason;
    @id(2) Origin     origin;
    @id(3) @padding bit<8> pad1;
    @id(4) bit<16>    port;
    @id(5) vrf_t      vrf;
    @id(6) tunnel_t   tunnel_in;
    @id(7) tunnel_t   tunnel_out;
    @id(8) neighbor_t neighbor;
    // TOO_BIG: the MTU, less the labels that would have been pushed. MSS_CLAMP: the largest MSS.
    @id(9) bit<16>    room;
    // How many labels were removed, one that is swapped included.
    @id(10) bit<8>    pops;
    @id(11) @padding bit<8> pad2;
    // 1 if a label, and not the IP header, chose the next hop.
    @id(12) bit<8>    switched;
    RESUME_FIELDS
    @id(25) @padding bit<8> pad_in;
    @id(26) bit<8>     opaque;
    @id(27) next_hop_t next_hop;
    // The recursive next hop, if `next_hop` is that of the route beneath one.
    @id(31) next_hop_t recursive;
    // The VRF in which the frame came, before any tunnel or label led elsewhere.
    @id(32) vrf_t      underlay;
}

@controller_header("packet_out")
header packet_out_h {
    @id(1) Origin  origin;
    @id(2) @padding bit<8> pad;
    // Encapsulate it whatever its size, and punt the result to be fragmented.
    @id(5) bit<8>  whole;
    // WIRE: the port that the frame came by. DIRECT: the port to send it on.
    @id(3) bit<16> port;
    // OWN: where to route it.
    @id(4) vrf_t   vrf;
    RESUME_FIELDS
}

const bit<32> PACKET_OUT_BYTES = 16;
