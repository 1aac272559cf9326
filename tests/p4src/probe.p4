// A TNA program that does what a frame's first bytes ask, and writes into it what egress was told.
#include <core.p4>
#include <tna.p4>

header order_h {
    bit<3> ingress_drop;
    bit<3> egress_drop;
    bit<1> copy_to_cpu;
    bit<1> has_port;
    bit<1> ingress_mirror;
    bit<1> egress_mirror;
    bit<1> strip;
    bit<1> read_long;
    bit<3> unused;
    bit<9> port;
    bit<8> group;
}

header word_h { bit<32> value; }
header long_h { bit<128> a; bit<128> b; bit<128> c; bit<128> d; }
header report_h { bit<16> rid; bit<16> pkt_length; bit<8> never_written; }

struct headers_t { report_h report; order_h order; word_h word; long_h long_one; }
struct metadata_t { MirrorId_t session; }

parser InParse(packet_in pkt, out headers_t hdr, out metadata_t meta,
               out ingress_intrinsic_metadata_t chip) {
    state start {
        pkt.extract(chip);
        pkt.advance(PORT_METADATA_SIZE);
        pkt.extract(hdr.order);
        pkt.extract(hdr.word);
        transition select(hdr.order.read_long) { 1: long_one; default: accept; }
    }
    state long_one {
        pkt.extract(hdr.long_one);
        transition accept;
    }
}

control In(inout headers_t hdr, inout metadata_t meta, in ingress_intrinsic_metadata_t chip,
           in ingress_intrinsic_metadata_from_parser_t from_parser,
           inout ingress_intrinsic_metadata_for_deparser_t deparser,
           inout ingress_intrinsic_metadata_for_tm_t queues) {
    Counter<bit<64>, bit<8>>(1, CounterType_t.PACKETS_AND_BYTES) came;

    apply {
        came.count(0);
        hdr.word.value = (bit<32>)from_parser.parser_err;
        if (hdr.order.has_port == 1) {
            queues.ucast_egress_port = hdr.order.port;
        }
        if (hdr.order.strip == 1) {
            hdr.word.setInvalid();
        }
        queues.copy_to_cpu = hdr.order.copy_to_cpu;
        queues.mcast_grp_a = (bit<16>)hdr.order.group;
        deparser.drop_ctl = hdr.order.ingress_drop;
        deparser.mirror_type = (MirrorType_t)hdr.order.ingress_mirror;
        meta.session = 1;
    }
}

control InDeparse(packet_out pkt, inout headers_t hdr, in metadata_t meta,
                  in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Mirror() mirror;

    apply {
        if (deparser.mirror_type == 1) {
            mirror.emit<word_h>(meta.session, { 0x11 });
        }
        pkt.emit(hdr);
    }
}

parser OutParse(packet_in pkt, out headers_t hdr, out metadata_t meta,
                out egress_intrinsic_metadata_t chip) {
    state start {
        pkt.extract(chip);
        pkt.extract(hdr.order);
        transition accept;
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, in egress_intrinsic_metadata_t chip,
            in egress_intrinsic_metadata_from_parser_t from_parser,
            inout egress_intrinsic_metadata_for_deparser_t deparser,
            inout egress_intrinsic_metadata_for_output_port_t output) {
    Counter<bit<64>, bit<8>>(2, CounterType_t.PACKETS_AND_BYTES) left;

    apply {
        left.count(0);
        left.count(1, sizeInBytes(hdr.order));
        if (chip.egress_port != 68 && chip.egress_port != 6) {
            hdr.report.setValid();
            hdr.report.rid = chip.egress_rid;
            hdr.report.pkt_length = chip.pkt_length;
        }
        deparser.drop_ctl = hdr.order.egress_drop;
        deparser.mirror_type = (MirrorType_t)hdr.order.egress_mirror;
        meta.session = 1;
    }
}

control OutDeparse(packet_out pkt, inout headers_t hdr, in metadata_t meta,
                   in egress_intrinsic_metadata_for_deparser_t deparser) {
    Mirror() mirror;

    apply {
        if (deparser.mirror_type == 1) {
            mirror.emit<word_h>(meta.session, { 0x22 });
        }
        pkt.emit(hdr);
    }
}

Pipeline(InParse(), In(), InDeparse(), OutParse(), Out(), OutDeparse()) pipe;
Switch(pipe) main;
