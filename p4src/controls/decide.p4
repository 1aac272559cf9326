// All the lookups of ingress, in order. None of them changes a header, so whatever is punted
// afterwards is the frame as it arrived.
#include "admit.p4"
#include "tunnel_tail.p4"
#include "labels.p4"
#include "ip_header.p4"
#include "routes.p4"
#include "verdict.p4"
#include "next_hop.p4"

control Decide(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    apply {
        Admit.apply(hdr, meta, to);
        if (meta.fault.frame == Reason.NONE) {
            TunnelTail.apply(hdr, meta, to);
            if (meta.labelled) {
                Labels.apply(hdr, meta, to);
            }
            if (meta.routed || meta.inner) {
                IpHeader.apply(hdr, meta, to);
            }
            if (meta.routed) {
                Routes.apply(meta, to);
            }
        }
        Verdict.apply(meta, to);
        if (meta.reason == Reason.NONE) {
            NextHop.apply(meta, to);
        }
    }
}
