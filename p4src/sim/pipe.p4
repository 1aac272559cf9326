// Runs the six blocks of a TNA pipeline as one v1model program. scripts/tna_sim.py puts this after
// the rewritten source, and defines the names that are in capitals.
//
// Ingress and egress share nothing here, as on the chip: each pass parses bytes, and deparses
// bytes. Between them lies runtime/tna.h of the built-in switch.

// Tables and counters keep the names that they have on the chip.
#define QUOTED(text) #text
#define NAMED(control) @name(QUOTED(.control))

struct sim_headers_t {
    sim_ingress_mirrors_t ingress_mirrors;
    sim_egress_mirrors_t  egress_mirrors;
    INGRESS_HEADERS       ingress;
    EGRESS_HEADERS        egress;
}

struct sim_metadata_t {
    sim_traffic_h                traffic;
    ingress_intrinsic_metadata_t ingress_chip;
    egress_intrinsic_metadata_t  egress_chip;
    INGRESS_METADATA             ingress;
    EGRESS_METADATA              egress;
}

bit<16> sim_parser_err(in error cause) {
    if (cause == error.NoError) {
        return PARSER_ERROR_OK;
    }
    return cause == error.NoMatch ? PARSER_ERROR_NO_MATCH : PARSER_ERROR_PARTIAL_HDR;
}

parser SimParser(packet_in pkt, out sim_headers_t hdr, inout sim_metadata_t meta,
                 inout standard_metadata_t standard) {
    state start {
        transition select(meta.traffic.is_egress) {
            0: ingress;
            default: egress;
        }
    }

    state ingress {
        INGRESS_PARSER.apply(pkt, hdr.ingress, meta.ingress, meta.ingress_chip);
        transition accept;
    }

    state egress {
        EGRESS_PARSER.apply(pkt, hdr.egress, meta.egress, meta.egress_chip);
        transition accept;
    }
}

control SimIngress(inout sim_headers_t hdr, inout sim_metadata_t meta,
                   inout standard_metadata_t standard) {
    NAMED(INGRESS_CONTROL) INGRESS_CONTROL() pipe;

    apply {
        ingress_intrinsic_metadata_from_parser_t from_parser =
            { sim_parser_err(standard.parser_error) };
        ingress_intrinsic_metadata_for_deparser_t deparser = { ... };
        ingress_intrinsic_metadata_for_tm_t queues = { ... };
#if !READS_PARSER_ERR
        // The chip drops such a frame for a program that does not look.
        if (from_parser.parser_err != PARSER_ERROR_OK) {
            return;
        }
#endif
        pipe.apply(hdr.ingress, meta.ingress, meta.ingress_chip, from_parser, deparser, queues);
        INGRESS_DEPARSER.apply(meta.traffic, hdr.ingress_mirrors, hdr.ingress, meta.ingress,
                               deparser);
        meta.traffic.drop_ctl = (bit<8>)deparser.drop_ctl;
        meta.traffic.has_port = (bit<8>)queues.has_egress_port;
        meta.traffic.port = (bit<16>)queues.ucast_egress_port;
        meta.traffic.copy_to_cpu = (bit<8>)queues.copy_to_cpu;
        meta.traffic.group = queues.mcast_grp_a;
    }
}

control SimEgress(inout sim_headers_t hdr, inout sim_metadata_t meta,
                  inout standard_metadata_t standard) {
    NAMED(EGRESS_CONTROL) EGRESS_CONTROL() pipe;

    apply {
        egress_intrinsic_metadata_from_parser_t from_parser =
            { sim_parser_err(standard.parser_error) };
        egress_intrinsic_metadata_for_deparser_t deparser = { ... };
        egress_intrinsic_metadata_for_output_port_t output = {};
        pipe.apply(hdr.egress, meta.egress, meta.egress_chip, from_parser, deparser, output);
        EGRESS_DEPARSER.apply(meta.traffic, hdr.egress_mirrors, hdr.egress, meta.egress, deparser);
        meta.traffic.drop_ctl = (bit<8>)deparser.drop_ctl;
#if __TARGET_TOFINO__ == 1
        meta.traffic.mirror_output = 1;
#else
        meta.traffic.mirror_output = (bit<8>)deparser.mirror_io_select;
#endif
    }
}

// v1model's deparser cannot reach a header that lies in metadata. So the pipeline's own deparsers
// run at the end of their controls, and the script lists here what they emit.
control SimDeparser(packet_out pkt, in sim_headers_t hdr) {
    apply {}
}

control SimNothing(inout sim_headers_t hdr, inout sim_metadata_t meta) {
    apply {}
}

V1Switch(SimParser(), SimNothing(), SimIngress(), SimEgress(), SimNothing(), SimDeparser()) main;
