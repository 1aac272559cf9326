// p4mpls for v1model: BMv2 and the built-in switch.
//
// Ingress decides and egress rewrites. Until egress has tested the size, no header has changed, so
// a punt is the frame as it arrived.
#include <core.p4>
#include <v1model.p4>

#include "target.p4"
#include "../options/headers.p4"
#include "../parser.p4"
#include "../options/metadata.p4"
#include "metadata.p4"
#include "parser.p4"
#include "checksums.p4"
#include "hashes.p4"
#include "decide.p4"
#include "../controls/punt.p4"
#include "../controls/service.p4"
#include "../controls/size.p4"
#include "../controls/strip.p4"
#include "../controls/push.p4"
#include "../controls/tunnel_head.p4"
#include "../controls/link.p4"
#include "../controls/head_options.p4"
#include "../options/own_labels.p4"
#include "../options/tags.p4"
#include "../options/mss.p4"
#include "../options/soft_state.p4"

control Punt(inout packet_in_h punt, in Reason reason, in metadata_t meta) {
    apply {
        DescribePunt.apply(punt, reason, meta.to);
        punt.member = meta.option.member;
        punt.space = meta.option.first_space;
        punt.alerted = (punt_flag_t)meta.option.alerted;
        punt.secured = (punt_flag_t)meta.option.secured;
        punt.clamped = (punt_flag_t)meta.option.clamped;
        punt.opaque = (punt_flag_t)meta.ingress.opaque;
        punt.next_hop = meta.to.next_hop;
        punt.recursive = meta.option.recursive;
        punt.underlay = meta.option.underlay;
    }
}

#include "ingress.p4"
#include "egress.p4"

V1Switch(Parse(), VerifyTunnelChecksum(), IngressPipe(), EgressPipe(), UpdateChecksums(),
         Deparse()) main;
