// Decides, and then forwards, replicates, punts or drops.
control IngressPipe(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @id(1) counter(PORTS, CounterType.packets_and_bytes) port_in;
    @id(2) counter(TUNNELS, CounterType.packets_and_bytes) tunnel_in;
    @id(3) counter(TUNNELS, CounterType.packets_and_bytes) zero_checksums;
    @id(4) counter(REASONS, CounterType.packets_and_bytes) ingress_drops;
    // By the number of copies made. A copy that is not sent back where it came from counts under 0.
    @id(8) counter(MAX_COPIES + 1, CounterType.packets_and_bytes) replications;
    // One for each reason, so that a flood of one kind starves no other.
    @id(1) meter(FIRST_DROP, MeterType.packets) ingress_punts;
    // And before that one for each port, so that an ARP or PPP storm on one link silences no other.
    @id(4) meter(PORTS, MeterType.packets) discovery_punts;
    // Likewise, so that one customer's router cannot end the BGP sessions of the others.
    @id(55) meter(PORTS, MeterType.packets) bgp_punts;
    // And one for each BFD session.
    @id(83) meter(BFD_CELLS, MeterType.packets) bfd_punts;
    bit<16> bfd_cell = 0;
    bit<2> color = V1MODEL_METER_COLOR_GREEN;

    apply {
        ServicePort.apply(meta.has_service, meta.service_port);
        if (meta.pass == Pass.FIRST) {
            if (!meta.from_switch || meta.claims_service) {
                port_in.count((bit<32>)std.ingress_port);
                if (meta.claims_service
                    && (meta.has_service == 0 || std.ingress_port != meta.service_port)) {
                    ingress_drops.count((bit<32>)(bit<8>)Reason.NOT_SERVICE_PORT);
                    mark_to_drop(std);
                    return;
                }
            } else if (meta.handed_back) {
                handovers.count(HANDED_BACK);
            }
        }

        if (meta.to.origin == Origin.DIRECT) {
            std.egress_spec = meta.to.in_port;
            return;
        }

        if (meta.pass != Pass.COPY) {
            if (meta.pass != Pass.LOOKUP) {
                Verify.apply(hdr, meta, std.checksum_error);
            }
            LookUp.apply(hdr, meta.ingress, meta.option, meta.to);
            if (meta.ingress.looks_again) {
                std.egress_spec = SECOND_PASS_PORT;
                return;
            }
        }
        if (!meta.option.wire.head) {
            if (meta.has_service_type && !meta.claims_service) {
                ingress_drops.count((bit<32>)(bit<8>)Reason.NOT_SERVICE_PORT);
                mark_to_drop(std);
                return;
            }
            hdr.padding.setInvalid();
        }
        Choose.apply(hdr, meta.ingress, meta.option, meta.innermost, meta.to, meta.unwraps);
        if (meta.option.reread) {
            std.egress_spec = SECOND_PASS_PORT;
            return;
        }

        BfdPeers.apply(hdr, meta.ingress, meta.innermost, meta.to, bfd_cell);

        // A frame that the controller held and handed back was counted when it first came.
        if (meta.to.tunnel_in != 0 && meta.ingress.fault.tunnel == Reason.NONE
            && !meta.ingress.from_boundary && meta.pass != Pass.COPY
            && (!meta.from_controller || meta.handed_back
                || (meta.to.origin == Origin.UNWRAPPED && meta.option.secured == 0))) {
            tunnel_in.count((bit<32>)meta.to.tunnel_in);
            if (hdr.ipv6.isValid() && hdr.udp.isValid() && hdr.udp.checksum == 0) {
                zero_checksums.count((bit<32>)meta.to.tunnel_in);  // RFC 7510 3.1.
            }
        }

        if (meta.ingress.reason == Reason.NONE) {
            if (meta.pass == Pass.COPY) {
                if (!meta.option.warning && GOES_BACK(meta.ingress, meta.to)) {
                    if (meta.option.only_branch) {
                        ingress_drops.count((bit<32>)(bit<8>)Reason.WRONG_INTERFACE);
                    } else {
                        replications.count(0);
                    }
                    mark_to_drop(std);
                    return;
                }
            } else if (meta.to.tunnel != 0 && !meta.from_switch) {
                TunnelWarning.apply(meta.option, meta.to);
                if (meta.option.warning) {
                    ingress_punts.execute_meter((bit<32>)(bit<8>)Reason.TUNNEL_WARNING, color);
                    meta.option.copies = color == V1MODEL_METER_COLOR_RED ? 16w0 : 2;
                }
            }

            if (meta.option.copies != 0) {
                // Multicast group N has N replicas, numbered from 1, all for the CPU port.
                replications.count((bit<32>)meta.option.copies);
                std.mcast_grp = meta.option.copies;
            } else {
                std.egress_spec = meta.ingress.out_port;
                if (meta.to.whole == 1 || meta.ingress.to_encrypt) {
                    std.egress_spec = meta.has_service == 1 ? meta.service_port : CPU_PORT;
                }
            }
            return;
        }

        if ((bit<8>)meta.ingress.reason >= FIRST_DROP) {
            color = V1MODEL_METER_COLOR_RED;
        } else if (meta.ingress.reason == Reason.NEIGHBOR_DISCOVERY
                   || meta.ingress.reason == Reason.PPP_CONTROL) {
            discovery_punts.execute_meter((bit<32>)meta.to.in_port, color);
        } else if (meta.ingress.reason == Reason.BGP) {
            bgp_punts.execute_meter((bit<32>)meta.to.in_port, color);
        } else if (meta.ingress.reason == Reason.BFD) {
            bfd_punts.execute_meter((bit<32>)bfd_cell, color);
        }
        if (color != V1MODEL_METER_COLOR_RED) {
            ingress_punts.execute_meter((bit<32>)(bit<8>)meta.ingress.reason, color);
        }
        if (color == V1MODEL_METER_COLOR_RED) {
            ingress_drops.count((bit<32>)(bit<8>)meta.ingress.reason);
            mark_to_drop(std);
        } else {
            Punt.apply(hdr.packet_in, meta.ingress.reason, meta);
            std.egress_spec = CPU_PORT;
            if (meta.has_service == 1 && IS_SERVICE(meta.ingress.reason)) {
                MarkForService.apply(hdr.service);
                std.egress_spec = meta.service_port;
            } else if (meta.ingress.reason == Reason.DECRYPTION) {
                handovers.count(HANDED_OVER);
            }
        }
    }
}
