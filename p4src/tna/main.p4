// p4mpls for Tofino 1. tofino2.p4 includes this, and turns on the parts under WITH_.
//
// Ingress decides, and strips what ends here. Egress tests the size, and puts new headers in front.
#include <core.p4>
#if __TARGET_TOFINO__ == 1
#include <tna.p4>
#else
#include <t2na.p4>
#endif

#include "target.p4"
#include "../parser.p4"
#include "decide.p4"
#include "../controls/punt.p4"
#include "../controls/size.p4"
#include "../controls/strip.p4"
#include "../controls/push.p4"
#include "../controls/tunnel_head.p4"
#include "../controls/head_options.p4"
#include "../controls/link.p4"
#include "metadata.p4"
#include "parser.p4"
#include "lengths.p4"

#define COUNTERS(size, index) Counter<bit<64>, index>(size, CounterType_t.PACKETS_AND_BYTES)

// Leaves `color` red for a reason that is a plain drop.
#define PUNT_METER(meter, reason)                                \
    bit<8> color = MeterColor_t.RED;                             \
    @hidden                                                      \
    action measure() {                                           \
        color = meter.execute((bit<8>)reason);                   \
    }                                                            \
    @hidden                                                      \
    table punt_meter {                                           \
        key = { (bit<8>)reason: ternary @name("reason"); }       \
        actions = { measure; NoAction; }                         \
        const default_action = NoAction;                         \
        const entries = { 0 &&& 0x100 - FIRST_DROP: measure(); } \
    }

// Egress's counters and meters see a frame as it was queued, and with its frame check sequence.
#define BRIDGE_BYTES sizeInBytes(hdr.bridge)

#include "containers.p4"
control IngressPipe(inout headers_t hdr, inout ingress_metadata_t meta,
                    in ingress_intrinsic_metadata_t chip,
                    in ingress_intrinsic_metadata_from_parser_t from_parser,
                    inout ingress_intrinsic_metadata_for_deparser_t deparser,
                    inout ingress_intrinsic_metadata_for_tm_t queues) {
    @id(1) COUNTERS(PORTS, PortId_t) port_in;
    @id(2) COUNTERS(TUNNELS, tunnel_t) tunnel_in;
    @id(3) COUNTERS(TUNNELS, tunnel_t) zero_checksums;
    @id(4) COUNTERS(REASONS, bit<8>) ingress_drops;
    @id(1) Meter<bit<8>>(FIRST_DROP, MeterType_t.PACKETS) ingress_punts;
    PUNT_METER(ingress_punts, meta.shared.reason)

    apply {
        if (!meta.request.isValid() || meta.shared.marked) {
            port_in.count(chip.ingress_port);
        }

        Verify.apply(hdr, meta, from_parser.parser_err);
        FindForgery.apply(chip.ingress_port, meta.request, meta.shared);
        Decide.apply(hdr, meta.shared, meta.bridge.to);
        Measure.apply(meta);

        // A frame that the controller held and handed back was counted when it first came.
        if (meta.shared.tunnelled && meta.shared.fault.tunnel == Reason.NONE
            && (!meta.request.isValid() || meta.request.origin == Origin.VERIFIED)) {
            tunnel_in.count(meta.bridge.to.tunnel_in);
            if (hdr.ipv6.isValid() && hdr.udp.isValid() && hdr.udp.checksum == 0) {
                zero_checksums.count(meta.bridge.to.tunnel_in);  // RFC 7510 3.1.
            }
        }

        if (meta.bridge.to.origin == Origin.DIRECT) {
            queues.ucast_egress_port = meta.bridge.to.in_port;
        } else if (meta.shared.reason == Reason.NONE) {
            queues.ucast_egress_port = meta.shared.out_port;
            Strip.apply(hdr, meta.shared, meta.bridge.to);
#ifdef WITH_PIPE_TTL
            // RFC 3443 3.3. The IP header has its TTL, and from here on `ttl` is only the labels'.
            if (meta.shared.option.pipe && meta.shared.routed && meta.bridge.to.label_bytes != 0) {
                meta.bridge.to.ttl = 255;
            }
#endif
        } else {
            punt_meter.apply();
            if (color == MeterColor_t.RED) {
                ingress_drops.count((bit<8>)meta.shared.reason);
                deparser.drop_ctl = DROP_ORIGINAL;
            } else {
                DescribePunt.apply(hdr.packet_in, meta.shared.reason, meta.bridge.to);
                meta.bridge.setInvalid();
                PuntWay.apply(meta.shared.reason, deparser, queues);
            }
        }
    }
}

control EgressPipe(inout egress_headers_t hdr, inout egress_metadata_t meta,
                   in egress_intrinsic_metadata_t chip,
                   in egress_intrinsic_metadata_from_parser_t from_parser,
                   inout egress_intrinsic_metadata_for_deparser_t deparser,
                   inout egress_intrinsic_metadata_for_output_port_t output) {
    @id(5) COUNTERS(PORTS, PortId_t) port_out;
    @id(6) COUNTERS(TUNNELS, tunnel_t) tunnel_out;
    @id(7) COUNTERS(REASONS, bit<8>) egress_drops;
    @id(2) Meter<bit<8>>(FIRST_DROP, MeterType_t.PACKETS) egress_punts;
    // One for all tunnels, since two of them may share their addresses and protocol.
    @id(1) Register<bit<16>, bit<1>>(1) identification;
    RegisterAction<bit<16>, bit<1>, bit<16>>(identification) next_identification = {
        void apply(inout bit<16> value, out bit<16> result) {
            result = value;
            value = value + 1;
        }
    };
    @id(3) Meter<tunnel_t>(TUNNELS, MeterType_t.BYTES) tunnel_rate;
    bit<8> rate_color = MeterColor_t.GREEN;
    PUNT_METER(egress_punts, meta.shared.reason)

    @hidden
    action measure_frame() {
        meta.shared.size = chip.pkt_length - hdr.bridge.consumed;
        hdr.bridge.least_length = hdr.bridge.least_length |-| chip.pkt_length;
    }

    // The controller gets the frame as ingress left it, and the MTU less the labels.
    @hidden
    action too_big(Reason reason) {
        meta.shared.reason = reason;
        meta.shared.mtu = meta.shared.mtu |-| hdr.bridge.to.label_bytes;
        hdr.ethertype.value = hdr.bridge.to.payload;
        hdr.vlan.setInvalid();
        hdr.added.ipv4.setInvalid();
        hdr.added.ipv6.setInvalid();
        hdr.added.ports.setInvalid();
        hdr.added.udp.setInvalid();
        hdr.added.gre.setInvalid();
        hdr.added.label1.setInvalid();
        hdr.added.label2.setInvalid();
        hdr.added.label3.setInvalid();
        hdr.added.label4.setInvalid();
    }

    // What is sure to need an error must not wait in a worker's queue. Under a label that travels
    // on, egress cannot tell whether there is IPv4.
    @hidden
    table oversize {
        key = {
            meta.head.fragments: ternary;
            hdr.bridge.to.encap: ternary;
            hdr.bridge.to.payload: ternary;
            hdr.bridge.to.dont_fragment: ternary;
        }
        actions = { too_big; }
        const default_action = too_big(Reason.TOO_BIG);
        const entries = {
            (_, Encap.IPIP, _, 1): too_big(Reason.TOO_BIG);
            (true, _, _, _): too_big(Reason.FRAGMENTATION);
            (_, _, ETHERTYPE_IPV4, 0): too_big(Reason.FRAGMENTATION);
        }
    }

    apply {
        if (hdr.bridge.isValid() && hdr.bridge.to.origin != Origin.DIRECT) {
            // The headers go on while the size is tested. There are too few stages to wait.
            measure_frame();
            HeadOptions.apply(meta.head, hdr.bridge.to);
            if (meta.head.limited) {
                rate_color = tunnel_rate.execute(index = hdr.bridge.to.tunnel,
                                                 adjust_byte_count = BRIDGE_BYTES + 4);
            }
            Size.apply(meta.shared, hdr.bridge.to);
            Push.apply(hdr.added, meta.shared, hdr.bridge.to);
            if (hdr.bridge.to.tunnel != 0) {
                Entropy.apply(hdr.added, hdr.bridge.to, meta.shared);
                TunnelHead.apply(hdr.added, meta.shared, hdr.bridge.to);
                ConstantPort.apply(hdr.added, meta.head);
                if (meta.shared.may_fragment) {
                    hdr.added.ipv4.identification = next_identification.execute(0);
                }
            }
            Link.apply(hdr.ethernet, hdr.vlan, hdr.ethertype, meta.shared, hdr.bridge.to);

            if (hdr.bridge.least_length != 0) {
                meta.shared.reason = Reason.BAD_IP_HEADER;
            } else if (UNFINISHED(meta.shared)) {
                meta.shared.reason = Reason.NOT_PROGRAMMED;
            } else if (rate_color == MeterColor_t.RED) {
                meta.shared.reason = Reason.RATE_LIMIT;
            } else if (hdr.bridge.to.whole == 1 && meta.head.fragments) {
                // It was stripped when it was found too big, so it may now hash to another path.
                meta.shared.reason = Reason.OUTER_FRAGMENTATION;
            } else if (meta.shared.excess != 0) {
                oversize.apply();
            } else if (hdr.bridge.to.tunnel != 0) {
                tunnel_out.count(hdr.bridge.to.tunnel, BRIDGE_BYTES);
                if (meta.shared.udp_checksum) {
                    meta.shared.reason = Reason.MAKE_CHECKSUM;
                }
            }
        }

        if (meta.shared.reason != Reason.NONE) {
            punt_meter.apply();
            if (color == MeterColor_t.RED) {
                egress_drops.count((bit<8>)meta.shared.reason);
                deparser.drop_ctl = DROP_ORIGINAL;
            } else {
                MirrorWay.apply(meta.shared.reason, meta.session);
                deparser.mirror_type = MIRROR_TO_CPU;
                deparser.drop_ctl = DROP_ORIGINAL;
#if __TARGET_TOFINO__ != 1
                deparser.mirror_io_select = 1;  // As it leaves, which is all that Tofino 1 has.
#endif
            }
        } else if (chip.egress_port == RECIRCULATION_PORT) {
            hdr.packet_out.setValid();
            hdr.packet_out.origin = Origin.OWN;
            hdr.packet_out.whole = 0;
            hdr.packet_out.port = hdr.bridge.to.in_port;
            hdr.packet_out.vrf = DEFAULT_VRF;
            hdr.second_pass.setValid();
            hdr.second_pass.flow = hdr.bridge.to.flow << 8;
        } else if (hdr.bridge.isValid()) {
            port_out.count(chip.egress_port, BRIDGE_BYTES);
        } else if (!IS_CPU_PORT(chip.egress_port)) {
            MarkForWorker.apply(hdr.ethernet, hdr.ethertype);
        }
    }
}

Pipeline(IngressParse(), IngressPipe(), IngressDeparse(),
         EgressParse(), EgressPipe(), EgressDeparse()) pipe;
Switch(pipe) main;
