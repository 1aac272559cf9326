// All the lookups of ingress, in order. None of them changes a header, so whatever is punted
// afterwards is the frame as it arrived.
//
// A step does not wait to hear whether an earlier one found a fault, since on a chip each such wait
// costs a stage. Verdict sorts out which fault counts. A chain of conditions costs a chip far more
// than a table of constant entries does, which is why there are several of those.
#include "../controls/admit.p4"
#include "../controls/tunnel_tail.p4"
#include "../controls/labels.p4"
#include "../controls/ip_header.p4"
#include "../controls/routes.p4"
#include "../controls/verdict.p4"
#include "../controls/next_hop.p4"

control Decide(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    apply {
        Admit.apply(hdr, meta, to);
        TunnelTail.apply(hdr, meta, to);
        IpHeader.apply(hdr, meta, to);
        if (meta.opened && meta.parsed.stack_read) {
            if (meta.fault.frame == Reason.NONE && !meta.parsed.sum_in_doubt) {
                Labels.apply(hdr, meta, to);
            }
        } else {
            meta.routed = true;
            to.bottom = 1;
        }
        TunnelCheck.apply(hdr, meta);
        IpCheck.apply(hdr, meta, to);
        if (meta.routed) {
            Routes.apply(meta, to);
        }
        Verdict.apply(meta, to);
        NextHop.apply(to);
        if (meta.reason == Reason.NONE) {
            TunnelPath.apply(meta, to);
            NeighborPort.apply(meta, to);
        }
    }
}
