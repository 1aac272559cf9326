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
#include "paths.p4"
#include "../controls/next_hop.p4"
#include "hashes.p4"
#include "service.p4"
#ifdef WITH_PIPE_TTL
#include "../options/settings.p4"
#endif
#ifdef WITH_BOUNDARY
#include "boundary.p4"
#endif

control Decide(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    apply {
#ifdef WITH_PIPE_TTL
        Settings.apply(meta.option);
#endif
        Admit.apply(hdr, meta, to);
        TunnelTail.apply(hdr, meta, to);
        IpHeader.apply(hdr, meta, to);
        FlowHash.apply(hdr, meta, to);
#ifdef WITH_BOUNDARY
        FindEndpoint.apply(hdr, meta);
#endif
        if (meta.opened && meta.parsed.stack_read) {
            if (meta.fault.frame == Reason.NONE && !meta.parsed.sum_in_doubt && !meta.forged) {
                Labels.apply(hdr, meta, to);
            }
        } else {
            meta.routed = true;
            to.bottom = 1;
        }
        RefuseForgery.apply(meta, to);
        TunnelCheck.apply(hdr, meta);
        IpCheck.apply(hdr, meta, to);
        MixFlow.apply(hdr, meta, to);
        if (meta.routed) {
            Routes.apply(meta, to);
        }
        if (IS_GROUP(to.next_hop)) {
            Group.apply(to);
        } else {
            NextHop.apply(to);
        }
        TunnelGroup.apply(meta, to);
#ifdef WITH_PIPE_TTL
        if (meta.option.pipe) {
            PipeBeforeVerdict.apply(meta, to);
        }
#endif
        Verdict.apply(meta, to);
#ifdef WITH_PIPE_TTL
        if (meta.option.pipe) {
            PipeAfterVerdict.apply(meta, to);
        }
#endif
        if (meta.reason == Reason.NONE) {
            TunnelPath.apply(meta, to);
            NeighborPort.apply(meta, to);
        } else if (meta.reason == Reason.FOR_SWITCH && meta.parsed.fragment && !meta.opened) {
            meta.reason = Reason.REASSEMBLY;
        }
#ifdef WITH_BOUNDARY
        Boundary.apply(meta, to);
#endif
    }
}
