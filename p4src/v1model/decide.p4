// All the lookups of ingress, in order. None of them changes a header, so whatever is punted
// afterwards is the frame as it arrived.
#include "../controls/admit.p4"
#include "../controls/tunnel_tail.p4"
#include "../controls/labels.p4"
#include "../controls/ip_header.p4"
#include "../controls/routes.p4"
#include "../controls/verdict.p4"
#include "../controls/next_hop.p4"
#include "../options/reserved_labels.p4"
#include "../options/settings.p4"
#include "../options/tail.p4"
#include "../options/inherit_ttl.p4"
#include "../options/multicast.p4"
#include "../options/groups.p4"
#include "../options/ppp.p4"
#include "../options/secured.p4"
#include "../options/innermost.p4"
#include "../options/guards.p4"
#include "../options/gre.p4"
#include "../options/explicit_null.p4"
#include "../options/udp_ports.p4"
#include "../options/mapped_source.p4"
#include "../options/recursion.p4"
#include "../options/underlay.p4"
#include "../options/bgp_peers.p4"
#include "../options/bfd.p4"
#include "../options/lsp_echo.p4"
#include "../options/pseudowires.p4"
#include "pseudowires.p4"

// From the frame to a next hop. The copies of a multicast packet share this part.
control LookUp(in headers_t hdr, inout ingress_t meta, inout options_t option,
               inout decision_t to) {
    vrf_t own_vrf;

    apply {
        if (!meta.looks_again) {
            Settings.apply(option);
            if (to.origin == Origin.WIRE && hdr.ethernet.isValid()) {
                AdmitCircuit.apply(meta.parsed.vlans[11:0] ++ meta.parsed.vlans[23:12], meta,
                                   option.wire, to);
                if (option.wire.head) {
                    CustomerFlow.apply(hdr, meta, option, to);
                    option.payload = to.payload;
                    return;
                }
            }
            Admit.apply(hdr, meta, to);
            if ((meta.from_ppp || hdr.pppoe.isValid()) && to.origin == Origin.WIRE) {
                AdmitPpp.apply(hdr, meta);
            } else if (meta.fault.frame == Reason.NOT_UNICAST) {
                AdmitGroupFrame.apply(hdr, meta);
            }
            option.underlay = to.vrf;
            TunnelTail.apply(hdr, meta, to);
            IpHeader.apply(hdr, meta, to);
            if (meta.opened && meta.parsed.stack_read) {
                ChooseLabels.apply(hdr, meta, option);
            }
            if (meta.uniform_qos) {
                UniformClass.apply(hdr, meta, to);
            }
            if (meta.opened && meta.parsed.stack_read) {
                option.first_space = meta.space;
                if (meta.fault.frame == Reason.NONE && !meta.parsed.sum_in_doubt) {
                    Labels.apply(hdr, meta, to);
                }
                if (meta.opaque == 1) {
                    meta.fault.ip = Reason.NOT_IP;
                }
                if (meta.inherit_ttl) {
                    TtlInward.apply(hdr, meta);
                }
                if (option.pipe) {
                    PipeBeforeVerdict.apply(meta, to);
                }
            } else {
                meta.routed = true;
                to.bottom = 1;
            }
            TunnelCheck.apply(hdr, meta);
            if (meta.tunnelled && meta.parsed.gre[34:34] == 1) {
                BareGreTail.apply(hdr, meta, option, to);
            }
            if (meta.must_be_secured == 1 && meta.fault.tunnel == Reason.NONE) {
                RefuseClearText.apply(meta, option, to);
            }
            IpCheck.apply(hdr, meta, to);
            if (meta.martian_source) {
                AdmitMappedSource.apply(hdr, meta);
            }
        }
        if (meta.routed) {
            own_vrf = to.vrf;
            if (meta.looks_again) {
                to.vrf = meta.lookup_vrf;
                meta.lookups = meta.lookups + 1;
                meta.looks_again = false;
            }
            Routes.apply(meta, to);
            to.vrf = own_vrf;
            if (meta.looks_again && meta.lookups == MAX_LOOKUPS) {
                meta.looks_again = false;
                meta.fault.route = Reason.LOOKUP_LOOP;
            }
        }
        option.payload = to.payload;
    }
}

// From the next hop to a port, or to a reason.
control Choose(in headers_t hdr, inout ingress_t meta, inout options_t option,
               inout innermost_t ip, inout decision_t to, in bit<8> passes) {
    @name("SortOwnMail") ClassifyLocal() classify_local;  // P4Info names do not change.
    bool may_end_here = false;

    apply {
        if (!meta.opened) {
            may_end_here = MAY_END_HERE(hdr, meta, to);
        }
        if (IS_RECURSIVE(to.next_hop)) {
            Recursion.apply(option, to);
        }
        if (IS_GROUP(to.next_hop)) {
            FlowHash.apply(hdr, meta, option, to);
            Group.apply(meta, option, to);
        }
        Verdict.apply(meta, to);
        LspEcho.apply(meta, to);
        if (ENDS_PSEUDOWIRE(to)) {
            if (meta.reason == Reason.NONE) {
                ChooseCircuit.apply(hdr, meta, option, to);
            }
        } else if (option.copies == 0) {
            NextHop.apply(to);
            if (option.recursive != 0) {
                AddOwnLabels.apply(meta, option, to);
            }
            if (to.encap == Encap.GRE) {
                ChooseGrePayload.apply(option, to);
            } else if (to.switched == 1 && to.tunnel != 0 && meta.reason == Reason.NONE) {
                KeepLastLabel.apply(option, to);
            }
            if (option.pipe) {
                PipeAfterVerdict.apply(meta, to);
            }
            if (meta.reason == Reason.NONE) {
                TunnelPath.apply(meta, to);
                if (to.tunnel != 0) {
                    FlowHash.apply(hdr, meta, option, to);
                    if (to.neighbor == 0) {
                        TunnelPaths.apply(to);
                    }
                }
                NeighborPort.apply(meta, to);
            }
            if (option.max_initially_labeled != 0) {
                InitiallyLabeled.apply(meta, option, to);
            }
            if (option.to_group && meta.reason == Reason.NONE && !FITS_GROUP_FRAME(meta, to)) {
                meta.reason = Reason.WRONG_PAYLOAD;
            }
        }

        if (meta.from_boundary || meta.to_boundary || to.encap == Encap.IPIP
            || meta.reason == Reason.FOR_SWITCH || may_end_here) {
            ReadInnermost.apply(hdr, meta, option.next, ip);
            if (meta.to_boundary || meta.reason == Reason.FOR_SWITCH || may_end_here) {
                TunnelPort.apply(ip);
                FindUnderlay.apply(option, to);
            }
            if (may_end_here && ip.tunnel_port && option.in_underlay) {
                option.reread = true;
                return;
            }
            if (to.encap == Encap.IPIP && to.origin != Origin.OWN && !option.keepalive
                && (meta.reason == Reason.NONE || meta.reason == Reason.NEIGHBOR_UNRESOLVED)) {
                LoopGuard.apply(meta, ip, to);
            }
            if (meta.to_boundary) {
                BoundaryOut.apply(meta, ip, to);
            }
            if (meta.from_boundary && meta.fault.frame == Reason.NONE) {
                BoundaryIn.apply(meta, ip);
            }
            if (meta.reason == Reason.FOR_SWITCH) {
                classify_local.apply(meta, option, ip, to, passes);
                BgpPeers.apply(meta, ip, to);
            }
        }
    }
}
