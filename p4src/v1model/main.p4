// p4mpls for v1model: BMv2 and the built-in switch.
//
// Ingress decides and egress rewrites. Until egress has tested the size, no header has changed, so
// every punt is the frame as it arrived.
#include <core.p4>
#include <v1model.p4>

#include "target.p4"
#include "../parser.p4"
#include "../controls/decide.p4"
#include "../controls/punt.p4"
#include "../controls/size.p4"
#include "../controls/strip.p4"
#include "../controls/push.p4"
#include "../controls/tunnel_head.p4"
#include "../controls/link.p4"
#include "metadata.p4"
#include "parser.p4"
#include "checksums.p4"
#include "hashes.p4"

control IngressPipe(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @id(1) counter(PORTS, CounterType.packets_and_bytes) port_in;
    @id(2) counter(TUNNELS, CounterType.packets_and_bytes) tunnel_in;
    @id(3) counter(TUNNELS, CounterType.packets_and_bytes) zero_checksums;
    @id(4) counter(REASONS, CounterType.packets_and_bytes) ingress_drops;
    // One for each reason, so that a flood of one kind starves no other.
    @id(1) meter(FIRST_DROP, MeterType.packets) ingress_punts;
    bit<2> color = V1MODEL_METER_COLOR_RED;

    apply {
        if (!meta.from_switch) {
            port_in.count((bit<32>)std.ingress_port);
        }

        if (meta.to.origin == Origin.DIRECT) {
            std.egress_spec = meta.to.in_port;
            return;
        }

        Verify.apply(hdr, meta, std.checksum_error);
        Decide.apply(hdr, meta.ingress, meta.to);

        // A frame that the controller held and handed back was counted when it first came.
        if (meta.to.tunnel_in != 0 && meta.ingress.fault.tunnel == Reason.NONE
            && std.ingress_port != CPU_PORT) {
            tunnel_in.count((bit<32>)meta.to.tunnel_in);
            if (hdr.ipv6.isValid() && hdr.udp.isValid() && hdr.udp.checksum == 0) {
                zero_checksums.count((bit<32>)meta.to.tunnel_in);  // RFC 7510 3.1.
            }
        }

        if (meta.ingress.reason == Reason.NONE) {
            if (meta.to.tunnel != 0) {
                FlowHash.apply(hdr, meta.ingress, meta.to);
            }
            std.egress_spec = meta.ingress.out_port;
            return;
        }

        if ((bit<8>)meta.ingress.reason < FIRST_DROP) {
            ingress_punts.execute_meter((bit<32>)(bit<8>)meta.ingress.reason, color);
        }
        if (color == V1MODEL_METER_COLOR_RED) {
            ingress_drops.count((bit<32>)(bit<8>)meta.ingress.reason);
            mark_to_drop(std);
        } else {
            DescribePunt.apply(hdr.packet_in, meta.ingress.reason, meta.to);
            std.egress_spec = CPU_PORT;
        }
    }
}

#define BARES_INNER_PACKET (meta.ingress.opened && meta.to.payload != ETHERTYPE_MPLS)

control EgressPipe(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @id(5) counter(PORTS, CounterType.packets_and_bytes) port_out;
    @id(6) counter(TUNNELS, CounterType.packets_and_bytes) tunnel_out;
    @id(7) counter(REASONS, CounterType.packets_and_bytes) egress_drops;
    @id(2) meter(FIRST_DROP, MeterType.packets) egress_punts;
    // One for all tunnels, since two of them may share their addresses and protocol.
    @id(1) register<bit<16>>(1) identification;
    bit<2> color = V1MODEL_METER_COLOR_RED;
    bit<32> length;

    apply {
        if (hdr.packet_in.isValid()) {
            return;
        }
        if (meta.to.origin == Origin.DIRECT) {
            port_out.count((bit<32>)std.egress_port);
            return;
        }

        length = meta.frame_length - ETHERNET_BYTES - (bit<32>)meta.to.pops * 4;
        if (meta.to.tunnel_in != 0) {
            length = length - meta.sizes.outer;
        }
        if (BARES_INNER_PACKET) {
            length = length - meta.slack_length;
        }
        meta.egress.size = length > 65535 ? 65535 : (bit<16>)length;
        Size.apply(meta.egress, meta.to);

        if (meta.egress.excess != 0 && !meta.egress.no_mtu) {
            meta.egress.reason = Reason.TOO_BIG;
            egress_punts.execute_meter((bit<32>)(bit<8>)Reason.TOO_BIG, color);
            if (color != V1MODEL_METER_COLOR_RED) {
                // Egress cannot change the port, but a clone keeps the headers as they are now.
                DescribePunt.apply(hdr.packet_in, Reason.TOO_BIG, meta.to);
                hdr.packet_in.room = meta.egress.mtu |-| meta.to.label_bytes;
                clone(CloneType.E2E, CPU_CLONE_SESSION);
                mark_to_drop(std);
                return;
            }
        }

        if (meta.egress.reason == Reason.NONE) {
            Strip.apply(hdr, meta.ingress, meta.to);
            if (BARES_INNER_PACKET) {
                hdr.slack.setInvalid();
            }
            Push.apply(hdr.added, meta.egress, meta.to);
            if (meta.to.tunnel != 0) {
                Entropy.apply(hdr.added, meta.to, meta.egress);
                TunnelHead.apply(hdr.added, meta.egress, meta.to);
                if (meta.egress.may_fragment) {
                    @atomic {
                        identification.read(hdr.added.ipv4.identification, 0);
                        identification.write(0, hdr.added.ipv4.identification + 1);
                    }
                }
            }
            Link.apply(hdr.ethernet, meta.egress, meta.to);
            if (UNFINISHED(meta.egress)) {
                meta.egress.reason = Reason.NOT_PROGRAMMED;
            }
        }

        if (meta.egress.reason != Reason.NONE) {
            egress_drops.count((bit<32>)(bit<8>)meta.egress.reason);
            mark_to_drop(std);
            return;
        }

        if (meta.to.tunnel != 0) {
            tunnel_out.count((bit<32>)meta.to.tunnel);
        }
        if (meta.to.neighbor != 0) {
            port_out.count((bit<32>)std.egress_port);
        } else {
            hdr.packet_out = { Origin.OWN, 0, meta.to.in_port, DEFAULT_VRF };
            meta.second_pass = 1;
            recirculate_preserving_field_list(KEPT_FOR_SECOND_PASS);
        }
    }
}

V1Switch(Parse(), VerifyUdpChecksum(), IngressPipe(), EgressPipe(), UpdateChecksums(),
         Deparse()) main;
