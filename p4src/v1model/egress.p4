// Tests the size, rewrites, and then sends the packet or lets it go round again.

const bit<32> INSTANCE_REPLICA = 5;
const bit<16> LEAST_IPV6_MTU = 1280;
// In an IP packet, with any tunnel's headers around it.
const bit<16> SURELY_FITS = 65000;

#define IN_PSEUDOWIRE (meta.option.wire.head || meta.option.wire.tail)
#define BARES_INNER_PACKET (meta.ingress.opened && meta.to.payload != ETHERTYPE_MPLS)

// Leaves `egress.reason` NONE if the packet fits.
control Measure(in headers_t hdr, inout metadata_t meta) {
    bit<32> length;
    bool may_cut;

    apply {
        length = meta.frame_length - ETHERNET_BYTES - meta.sizes.link - (bit<32>)meta.to.pops * 4;
        if (meta.to.tunnel_in != 0) {
            length = length - meta.sizes.outer;
        }
        if (BARES_INNER_PACKET) {
            length = length - meta.slack_length;
        }
        if (KEEPS_ALERT(meta.option, meta.to)) {
            length = length + 4;
        }
        if (IN_PSEUDOWIRE) {
            MeasureFrame.apply(hdr, meta, length);
        }
        meta.egress.size = length > 65535 ? 65535 : (bit<16>)length;
        Size.apply(meta.egress, meta.to);

        if (meta.egress.excess != 0 && !meta.egress.no_mtu && meta.to.whole == 0) {
            ReadInnermost.apply(hdr, meta.ingress, meta.option.next, meta.innermost);
            meta.egress.reason = Reason.TOO_BIG;
            may_cut = meta.innermost.valid && (meta.ingress.ipv4 ? meta.to.dont_fragment == 0
                                                                 : meta.innermost.fragment);
            if (meta.has_service == 0) {
                if (meta.head.fragments || may_cut) {
                    meta.egress.reason = Reason.FRAGMENTATION;
                }
            } else if (meta.head.fragments && meta.to.encap != Encap.IPIP
                       && meta.egress.size <= meta.to.lsp_mtu && meta.egress.size <= SURELY_FITS) {
                // The worker would only send it back as `whole`, so it is spared that trip.
                meta.egress.reason = Reason.NONE;
                meta.to.whole = 1;
                meta.found_too_big = true;
            } else if (may_cut || (meta.head.fragments && !meta.ingress.ipv4
                                   && meta.egress.size <= LEAST_IPV6_MTU)) {
                // The rest need an error, which must not wait in the worker's queue.
                meta.egress.reason = Reason.FRAGMENTATION;
            }
            // RFC 4448 6: nobody can be told, and only outer fragments leave the frame whole.
            if (IN_PSEUDOWIRE && !(meta.head.fragments && meta.egress.size <= meta.to.lsp_mtu
                                   && meta.egress.size <= SURELY_FITS)) {
                meta.egress.reason = Reason.FRAME_TOO_BIG;
            }
        }
    }
}

// This comes after Measure. A SYN that needs the controller goes there before it is found too big.
control ClampMss(inout headers_t hdr, inout metadata_t meta) {
    bit<16> room;

    apply {
        room = meta.egress.mtu |-| meta.to.label_bytes;
        room = room |-| ((bit<16>)meta.sizes.labels - (bit<16>)meta.to.pops * 4);
        if (KEEPS_ALERT(meta.option, meta.to)) {
            room = room |-| 4;
        }
        MssLimit.apply(meta.ingress, meta.to, room, meta.mss_limit);
        if (meta.mss_limit != NO_MSS_LIMIT && !meta.egress.no_mtu) {
            if (hdr.syn.option != MSS_OPTION) {
                meta.egress.reason = Reason.MSS_CLAMP;
            } else if (meta.egress.reason == Reason.NONE) {
                LowerMss.apply(hdr.syn, meta.mss_limit);
            }
        }
    }
}

control Encapsulate(inout added_t added, inout metadata_t meta) {
    // One for all tunnels, since two of them may share their addresses and protocol.
    @id(1) register<bit<16>>(1) identification;
    @id(2) register<bit<32>>(TUNNELS) sequence;

    apply {
        Entropy.apply(added, meta.to, meta.egress);
        if (meta.head.gre_flags != 0) {
            AddGreFields.apply(added, meta.egress, meta.head);
        }
        if (meta.option.bare_gre) {
            meta.egress.size = meta.egress.size + 4;
        }
        TunnelHead.apply(added, meta.egress, meta.to);
        AmendGre.apply(added, meta.head);
        if (meta.option.bare_gre) {
            InsertBareGre.apply(added, meta.head, meta.to);
        } else if (meta.head.udp_port != 0) {
            added.ports.dst = meta.head.udp_port;
        }
        ConstantPort.apply(added, meta.head);
        if (meta.head.inherit_ttl) {
            TtlOutward.apply(added, meta.to);
        }
        if (meta.egress.may_fragment) {
            @atomic {
                identification.read(added.ipv4.identification, 0);
                identification.write(0, added.ipv4.identification + 1);
            }
        }
        if (added.gre_sequence.isValid()) {
            @atomic {
                sequence.read(added.gre_sequence.value, (bit<32>)meta.to.tunnel);
                sequence.write((bit<32>)meta.to.tunnel, added.gre_sequence.value + 1);
            }
        }
    }
}

control Rewrite(inout headers_t hdr, inout metadata_t meta) {
    bit<1> bottom;

    apply {
        if (meta.option.wire.head) {
            CarryFrame.apply(hdr, meta.option.wire, meta.to);
        }
        Strip.apply(hdr, meta.ingress, meta.to);
        StripDeeper.apply(hdr, meta.to);
        StripOptions.apply(hdr, meta.ingress, meta.to);
        if (BARES_INNER_PACKET) {
            hdr.slack.setInvalid();
        }
        if (meta.option.pipe && meta.ingress.routed && meta.to.label_bytes != 0) {
            meta.to.ttl = 255;
        }
        if (meta.option.explicit_null) {
            PushNull.apply(hdr.added, meta.egress, meta.ingress.ipv4, meta.to);
        } else {
            // To Push, a recursive next hop's own labels are as labels that the packet came with.
            bottom = meta.to.bottom;
            if (meta.option.own_label_bytes != 0) {
                PushOwnLabels.apply(hdr.added, meta.egress, meta.option, meta.to);
                meta.to.label_bytes = meta.to.label_bytes - meta.option.own_label_bytes;
                meta.to.bottom = 0;
            }
            if (meta.option.own_label_bytes == 0 || meta.to.label_bytes != 0) {
                Push.apply(hdr.added, meta.egress, meta.to);
            }
            meta.to.label_bytes = meta.to.label_bytes + meta.option.own_label_bytes;
            meta.to.bottom = bottom;
        }
        if (KEEPS_ALERT(meta.option, meta.to)) {
            PushAlert.apply(hdr.added, meta.egress, meta.option, meta.to);
        }
        if (meta.to.tunnel != 0) {
            Encapsulate.apply(hdr.added, meta);
        }
        Link.apply(hdr.ethernet, hdr.vlan, hdr.ethertype, meta.egress, meta.to);
        if (meta.option.wire.tail) {
            DeliverFrame.apply(hdr, meta.egress, meta.option.wire, meta.to);
        }
        if (hdr.vlan.isValid()) {
            OuterTag.apply(hdr.vlan, hdr.inner_vlan, meta.to);
        }
        if (meta.ingress.to_ppp) {
            // TunnelHead leaves its IP header out of the size.
            if (meta.to.tunnel != 0) {
                meta.egress.size = meta.egress.size + (hdr.added.ipv4.isValid() ? 16w20 : 40);
            }
            FramePpp.apply(hdr, meta.egress, meta.to);
        } else if (meta.option.to_group) {
            AddressGroupFrame.apply(hdr, meta.ingress, meta.option);
        }
    }
}

control Dispatch(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @id(5) counter(PORTS, CounterType.packets_and_bytes) port_out;
    @id(6) counter(TUNNELS, CounterType.packets_and_bytes) tunnel_out;
    @id(7) counter(REASONS, CounterType.packets_and_bytes) egress_drops;
    @id(2) meter(FIRST_DROP, MeterType.packets) egress_punts;
    @id(3) meter(TUNNELS, MeterType.bytes) tunnel_rate;
    bit<2> color = V1MODEL_METER_COLOR_GREEN;

    apply {
        if (hdr.packet_in.isValid()) {
            if (hdr.service.isValid()) {
                port_out.count((bit<32>)std.egress_port);
            }
            return;
        }
        if (meta.to.origin == Origin.DIRECT) {
            port_out.count((bit<32>)std.egress_port);
            return;
        }

        if (meta.ingress.looks_again) {
            meta.pass = Pass.LOOKUP;
            recirculate_preserving_field_list(KEPT_BY_COPY);
            return;
        }

        if (meta.option.reread) {
            hdr.packet_out = { meta.to.origin, 0, (bit<8>)meta.to.whole, (bit<16>)meta.to.in_port,
                               meta.to.vrf, meta.option.member, 0, 0, (bit<8>)meta.option.secured,
                               0, (bit<8>)meta.option.alerted, (bit<8>)meta.option.clamped };
            meta.pass = Pass.REREAD;
            recirculate_preserving_field_list(KEPT_FOR_REREAD);
            return;
        }

        // Only ingress can choose a port, so each copy goes there again for its own next hop.
        if (std.instance_type == INSTANCE_REPLICA) {
            if (meta.option.warning && std.egress_rid == 2) {
                Punt.apply(hdr.packet_in, Reason.TUNNEL_WARNING, meta);
                return;
            }
            if (!meta.option.warning) {
                meta.option.member = std.egress_rid;
            }
            meta.option.copies = 0;
            meta.pass = Pass.COPY;
            recirculate_preserving_field_list(KEPT_BY_COPY);
            return;
        }

        if (meta.to.tunnel != 0) {
            HeadOptions.apply(meta.head, meta.to);
        }
        if (!meta.option.unwrap) {
            Measure.apply(hdr, meta);
            if (hdr.syn.isValid() && meta.to.origin != Origin.OWN && meta.option.clamped == 0) {
                if (SYN_TRAVELS(hdr, meta.ingress) && !IN_PSEUDOWIRE) {
                    ClampMss.apply(hdr, meta);
                }
            }
        }
        if (meta.egress.reason != Reason.NONE && meta.egress.reason != Reason.FRAME_TOO_BIG) {
            egress_punts.execute_meter((bit<32>)(bit<8>)meta.egress.reason, color);
            if (color != V1MODEL_METER_COLOR_RED) {
                // Egress cannot change the port, but a clone keeps the headers as they are now.
                Punt.apply(hdr.packet_in, meta.egress.reason, meta);
                hdr.packet_in.room = meta.egress.mtu |-| meta.to.label_bytes;
                if (meta.egress.reason == Reason.MSS_CLAMP) {
                    hdr.packet_in.room = meta.mss_limit;
                } else if (KEEPS_ALERT(meta.option, meta.to)) {
                    hdr.packet_in.room = hdr.packet_in.room |-| 4;
                }
                if (meta.has_service == 1 && meta.egress.reason == Reason.FRAGMENTATION) {
                    MarkForService.apply(hdr.service);
                    clone(CloneType.E2E, SERVICE_SESSION);
                } else {
                    clone(CloneType.E2E, CPU_CLONE_SESSION);
                }
                mark_to_drop(std);
                return;
            }
        } else if (meta.head.limited && meta.egress.reason == Reason.NONE) {
            tunnel_rate.execute_meter((bit<32>)meta.to.tunnel, color);
            if (color == V1MODEL_METER_COLOR_RED) {
                meta.egress.reason = Reason.RATE_LIMIT;
            }
        }

        if (meta.egress.reason == Reason.NONE) {
            Rewrite.apply(hdr, meta);
            if (UNFINISHED(meta.egress)) {
                meta.egress.reason = Reason.NOT_PROGRAMMED;
            } else if (meta.ingress.to_encrypt && meta.egress.reason == Reason.NONE) {
                egress_punts.execute_meter((bit<32>)(bit<8>)Reason.ENCRYPTION, color);
                if (color == V1MODEL_METER_COLOR_RED) {
                    meta.egress.reason = Reason.ENCRYPTION;
                }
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
        if (meta.ingress.to_encrypt || meta.to.whole == 1) {
            Punt.apply(hdr.packet_in,
                       meta.ingress.to_encrypt ? Reason.ENCRYPTION : Reason.OUTER_FRAGMENTATION,
                       meta);
            if (meta.has_service == 1) {
                MarkForService.apply(hdr.service);
                if (meta.found_too_big && !meta.ingress.to_encrypt) {
                    // The copy keeps what tells which checksums are to be made.
                    clone_preserving_field_list(CloneType.E2E, SERVICE_SESSION, KEPT_FOR_SERVICE);
                    mark_to_drop(std);
                } else {
                    port_out.count((bit<32>)std.egress_port);
                }
            } else if (meta.ingress.to_encrypt) {
                handovers.count(HANDED_OVER);
            }
        } else if (meta.to.neighbor != 0 || meta.option.wire.tail) {
            port_out.count((bit<32>)std.egress_port);
        } else {
            hdr.packet_out = { Origin.OWN, 0, 0, (bit<16>)meta.to.in_port, DEFAULT_VRF,
                               0, 0, 0, 0, 0, 0, 0 };
            if (meta.option.unwrap) {
                hdr.packet_out.origin = Origin.UNWRAPPED;
                hdr.packet_out.vrf = meta.to.vrf;
                meta.unwraps = meta.unwraps + 1;
                meta.first_vlans = meta.ingress.parsed.vlans;
            } else {
                TunnelUnderlay.apply(hdr.packet_out.vrf, meta.to);
            }
            meta.inner_flow = meta.to.flow;
            meta.pass = Pass.SECOND;
            recirculate_preserving_field_list(KEPT_FOR_SECOND_PASS);
        }
    }
}

control EgressPipe(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        Dispatch.apply(hdr, meta, std);
        if (hdr.pppoe.isValid()) {
            PppProtocol.apply(hdr.ethertype);
        } else if (meta.option.wire.tail && !hdr.packet_in.isValid()) {
            hdr.ethertype.setInvalid();
        }
    }
}
