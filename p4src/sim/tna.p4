// Our simulation's stand-in for the Tofino Native Architecture, on top of v1model.
//
// It declares only what the simulation does, so a program that uses more of the chip fails to
// compile. The externs are not here: scripts/tna_sim.py rewrites each into v1model's.
#ifndef P4MPLS_SIM_TNA
#define P4MPLS_SIM_TNA

#include <v1model.p4>

typedef bit<9>  PortId_t;
typedef bit<16> MulticastGroupId_t;
typedef bit<16> ReplicationId_t;
#if __TARGET_TOFINO__ == 1
typedef bit<10> MirrorId_t;
typedef bit<3>  MirrorType_t;
const bit<32> PORT_METADATA_SIZE = 64;
#else
typedef bit<8>  MirrorId_t;
typedef bit<4>  MirrorType_t;
const bit<32> PORT_METADATA_SIZE = 192;
#endif

const bit<16> PARSER_ERROR_OK          = 0;
const bit<16> PARSER_ERROR_NO_MATCH    = 1 << 0;
const bit<16> PARSER_ERROR_PARTIAL_HDR = 1 << 1;
const bit<16> PARSER_ERROR_FCS         = 1 << 11;

enum bit<8> MeterColor_t { GREEN = 0, YELLOW = 1, RED = 3 }

// runtime/tna.h of the built-in switch puts these two in front of what each parser reads.
header ingress_intrinsic_metadata_t {
    bit<7>   before_port;
    PortId_t ingress_port;
    bit<48>  after_port;
}

header egress_intrinsic_metadata_t {
    bit<7>          before_port;
    PortId_t        egress_port;
    ReplicationId_t egress_rid;
    bit<16>         pkt_length;
}

struct ingress_intrinsic_metadata_from_parser_t {
    bit<16> parser_err;
}

struct egress_intrinsic_metadata_from_parser_t {
    bit<16> parser_err;
}

struct ingress_intrinsic_metadata_for_tm_t {
    PortId_t           ucast_egress_port;
    bit<1>             copy_to_cpu;
    MulticastGroupId_t mcast_grp_a;
    // The chip sends by `ucast_egress_port` only if the program has written to it.
    bit<1>             has_egress_port;
}

struct ingress_intrinsic_metadata_for_deparser_t {
    bit<3>       drop_ctl;
    MirrorType_t mirror_type;
}

struct egress_intrinsic_metadata_for_deparser_t {
    bit<3>       drop_ctl;
    MirrorType_t mirror_type;
#if __TARGET_TOFINO__ != 1
    bit<1>       mirror_io_select;
#endif
}

struct egress_intrinsic_metadata_for_output_port_t {}

// What v1model cannot say in P4. The script replaces calls of these three in p4c's output.
//
// The sum of a header, or of a list of fields. No extern of another name may stand in a parser.
extern InternetChecksum {
    InternetChecksum();
    void add<T>(out bit<16> result, in T data);
}

// The deparser sends this header, after those with a lower `place`.
extern SimDeparsed {
    SimDeparsed();
    void send<T>(in bit<16> place, in T data);
}

// The counter or meter that is used next sees so many bytes fewer.
extern void sim_less(in bit<32> bytes);

#define sizeInBytes(header) ((bit<32>)header.minSizeInBytes())

// What a pass asks of the traffic manager, which reads these fields by their names.
header sim_traffic_h {
    bit<8>  is_egress;
    bit<8>  drop_ctl;
    bit<8>  has_port;
    bit<16> port;
    bit<8>  copy_to_cpu;
    bit<16> group;
    bit<16> mirror_session;
    bit<16> mirror_bytes;     // The mirror's header, which the deparser puts before the frame.
    bit<8>  mirror_output;    // Mirror the frame as it leaves this pass, and not as it came.
}

#endif
