// Tofino's glue around the shared parser, and the deparsers.

// The frame check sequence counts in a frame's length.
const bit<16> FRAME_OVERHEAD = 14 + 4;
const bit<16> PACKET_OUT_BYTES = 6;
#define SECOND_PASS_BYTES 4
#define SERVICE_BYTES 14

parser IngressParse(packet_in pkt, out headers_t hdr, out ingress_metadata_t meta,
                    out ingress_intrinsic_metadata_t chip) {
    state start {
        pkt.extract(chip);
        pkt.advance(PORT_METADATA_SIZE);
        meta.shared = { ... };
        meta.sizes = { ... };
        // A header's fields do not start as 0. These may be read before anything has set them.
        meta.bridge.setValid();
        meta.bridge.none = Reason.NONE;
        meta.bridge.least_length = 0;
        meta.bridge.to.origin = Origin.WIRE;
        meta.bridge.to.vrf = 0;
        meta.bridge.to.tunnel_in = 0;
        meta.bridge.to.payload = 0;
        meta.bridge.to.flow = 0;
        meta.bridge.to.pops = 0;
        meta.bridge.to.next_hop = 0;
        meta.bridge.to.label_bytes = 0;
        meta.bridge.to.tunnel = 0;
        meta.bridge.to.neighbor = 0;
        meta.bridge.to.dont_fragment = 0;
        meta.bridge.to.whole = 0;
        meta.bridge.to.switched = 0;
        transition select(chip.ingress_port) {
            CASE_CPU_PORTS(from_controller)
            RECIRCULATION_PORT: second_pass;
            default: from_port;
        }
    }

    // Tofino 2 cannot keep the port's number in view while it looks this far ahead. Tofino 1 can,
    // and must, since its parser cannot write a field twice.
    state from_port {
#if __TARGET_TOFINO__ != 1
        meta.bridge.to.in_port = chip.ingress_port;
#endif
        transition select(pkt.lookahead<service_h>().ethertype) {
            ETHERTYPE_SERVICE: from_worker;
            default: from_wire;
        }
    }

    state from_wire {
#if __TARGET_TOFINO__ == 1
        meta.bridge.to.in_port = chip.ingress_port;
#endif
        meta.bridge.consumed = FRAME_OVERHEAD;
        transition frame;
    }

    state from_worker {
        pkt.advance(SERVICE_BYTES * 8);
        meta.shared.marked = true;
        meta.bridge.consumed = FRAME_OVERHEAD + SERVICE_BYTES + PACKET_OUT_BYTES;
        transition request;
    }

    state from_controller {
        meta.bridge.consumed = FRAME_OVERHEAD + PACKET_OUT_BYTES;
        transition request;
    }

    state second_pass {
        pkt.extract(meta.request);
        meta.bridge.to.in_port = meta.request.port;
        meta.bridge.to.vrf = meta.request.vrf;
        meta.bridge.to.flow = pkt.lookahead<bit<32>>();
        pkt.advance(SECOND_PASS_BYTES * 8);
        meta.shared.second_pass = true;
        meta.bridge.consumed = FRAME_OVERHEAD + PACKET_OUT_BYTES + SECOND_PASS_BYTES;
        transition own;
    }

    state request {
        pkt.extract(meta.request);
        meta.bridge.to.in_port = meta.request.port;
        meta.bridge.to.vrf = meta.request.vrf;
        transition select(meta.request.origin, meta.request.whole) {
            (Origin.OWN, 1): whole;
            (Origin.OWN, _): own;
            (Origin.DIRECT, _): direct;
            default: frame;
        }
    }

    state whole {
        meta.bridge.to.whole = 1;
        transition own;
    }

    state own {
        meta.bridge.to.origin = Origin.OWN;
        transition frame;
    }

    state direct {
        meta.bridge.to.origin = Origin.DIRECT;
        transition frame;
    }

    state frame {
        FrameParser.apply(pkt, hdr, meta.shared.parsed, meta.sizes);
        transition accept;
    }
}

control IngressDeparse(packet_out pkt, inout headers_t hdr, in ingress_metadata_t meta,
                       in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Checksum() outer_sum;
    Checksum() inner_sum;

    apply {
        if (meta.shared.resum_outer) {
            hdr.ipv4.checksum = outer_sum.update({ IPV4(hdr.ipv4), hdr.ipv4_options.data });
        }
        if (meta.shared.resum_inner) {
            hdr.inner_ipv4.checksum =
                inner_sum.update({ IPV4(hdr.inner_ipv4), hdr.inner_ipv4_options.data });
        }
        pkt.emit(meta.bridge);
        pkt.emit(hdr.packet_in);
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.vlan);
        pkt.emit(hdr.ethertype);
        pkt.emit(hdr.ipv4);
        pkt.emit(hdr.ipv4_options);
        pkt.emit(hdr.ipv6);
        pkt.emit(hdr.ipv6_options);
        pkt.emit(hdr.ports);
        pkt.emit(hdr.udp);
        pkt.emit(hdr.gre);
        pkt.emit(hdr.mpls);
        pkt.emit(hdr.inner_ipv4);
        pkt.emit(hdr.inner_ipv4_options);
        pkt.emit(hdr.inner_ipv6);
        pkt.emit(hdr.inner_ports);
    }
}

// Egress only puts headers in front, so it reads far less than the 160 bytes that it may.
parser EgressParse(packet_in pkt, out egress_headers_t hdr, out egress_metadata_t meta,
                   out egress_intrinsic_metadata_t chip) {
    state start {
        pkt.extract(chip);
        meta.shared = { ... };
        meta.head = { ... };
        transition select(pkt.lookahead<bit<8>>()) {
            0: bridged;
            default: accept;
        }
    }

    state bridged {
        pkt.extract(hdr.bridge);
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.ethertype);
        transition accept;
    }
}

control EgressDeparse(packet_out pkt, inout egress_headers_t hdr, in egress_metadata_t meta,
                      in egress_intrinsic_metadata_for_deparser_t deparser) {
    Checksum() sum;
    Mirror() mirror;

    apply {
        if (hdr.added.ipv4.isValid()) {
            hdr.added.ipv4.checksum = sum.update({ IPV4(hdr.added.ipv4) });
        }
        if (deparser.mirror_type == MIRROR_TO_CPU) {
            // Straight from the bridge header, since a copy would take too many registers. The
            // padding too: for a constant 0, the compiler may send a byte more than the header has.
            mirror.emit<packet_in_h>(meta.session, {
                meta.shared.reason, hdr.bridge.to.origin, hdr.bridge.to.pad0, hdr.bridge.to.in_port,
                hdr.bridge.to.vrf, hdr.bridge.to.tunnel_in, hdr.bridge.to.tunnel,
                hdr.bridge.to.neighbor, meta.shared.mtu, hdr.bridge.to.pops,
                hdr.bridge.to.pad7, hdr.bridge.to.switched, hdr.bridge.to.label, hdr.bridge.to.pad8,
                hdr.bridge.to.pad1, hdr.bridge.to.tc, hdr.bridge.to.bottom, hdr.bridge.to.ip_ttl,
                hdr.bridge.to.pad9, hdr.bridge.to.ip_ecn, hdr.bridge.to.ttl, hdr.bridge.to.next_hop
            });
        }
        pkt.emit(hdr.packet_out);
        pkt.emit(hdr.second_pass);
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.vlan);
        pkt.emit(hdr.ethertype);
        pkt.emit(hdr.added);
    }
}
