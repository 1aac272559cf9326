// v1model's glue around the shared parser, and the deparser.

const bit<32> PACKET_OUT_BYTES = 10;
const bit<32> ETHERNET_BYTES = 14;

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    packet_out_h request;
    // Offsets in the frame.
    bit<32> read_so_far;
    bit<32> outer_end;
    bit<32> inner_end;

    state start {
        meta.frame_length = std.packet_length;
        transition select(meta.pass, std.ingress_port) {
            (Pass.COPY, _): copy;
            (Pass.SECOND, _): second_pass;
            (_, CPU_PORT): from_switch;
            default: from_wire;
        }
    }

    state from_wire {
        meta.to.in_port = std.ingress_port;
        transition frame;
    }

    state copy {
        meta.from_switch = true;
        transition frame;
    }

    // The routes to a tunnel's remote end choose their path by the flow inside.
    state second_pass {
        meta.to.flow = meta.inner_flow;
        meta.option.flow_known = meta.inner_flow != 0;
        transition from_switch;
    }

    state from_switch {
        pkt.extract(request);
        meta.from_switch = true;
        meta.to.origin = request.origin;
        meta.to.in_port = request.port;
        meta.to.vrf = request.vrf;
        meta.to.whole = request.whole;
        meta.option.member = request.member;
        meta.option.alerted = request.alerted;
        meta.option.secured = request.secured;
        meta.handed_back = request.handed_back == 1;
        meta.ingress.space = request.space;
        meta.frame_length = std.packet_length - PACKET_OUT_BYTES;
        transition select(request.origin) {
            Origin.DIRECT: accept;
            default: frame;
        }
    }

    state frame {
        FrameParser.apply(pkt, hdr, meta.ingress.parsed, meta.sizes);

        read_so_far = ETHERNET_BYTES + meta.sizes.link;
        outer_end = meta.frame_length;
        if (meta.sizes.outer != 0) {
            outer_end = read_so_far + meta.sizes.outer_packet;
        } else if (meta.sizes.link_packet != 0) {
            outer_end = read_so_far - 8 + meta.sizes.link_packet;
        }
        read_so_far = read_so_far + meta.sizes.outer + meta.sizes.labels;
        inner_end = read_so_far + meta.sizes.inner_packet;
        read_so_far = read_so_far + meta.sizes.inner;
        if (meta.sizes.inner == 0 || inner_end < read_so_far || inner_end > outer_end) {
            inner_end = outer_end;
        }
        transition select(read_so_far + 12 <= meta.frame_length,
                          read_so_far + 4 <= meta.frame_length) {
            (true, _): peek_far;
            (_, true): peek;
            default: measure;
        }
    }

    state peek_far {
        meta.option.next = pkt.lookahead<bit<96>>();
        transition measure;
    }

    state peek {
        meta.option.next = pkt.lookahead<bit<32>>() ++ 64w0;
        transition measure;
    }

    state measure {
        transition select(read_so_far <= inner_end && inner_end < meta.frame_length
                          && outer_end <= meta.frame_length && outer_end <= 65535) {
            true: trim;
            default: accept;
        }
    }

    // v1model sums "the payload" to the end of the frame, and cannot cut a frame before it sums.
    // So the rare frame with bytes after its packet is read to its end, and those bytes are left
    // out: they spoil no checksum, count against no MTU and enter no tunnel.
    state trim {
        pkt.extract(hdr.body, (inner_end - read_so_far) * 8);
        pkt.extract(hdr.slack, (outer_end - inner_end) * 8);
        pkt.advance((meta.frame_length - outer_end) * 8);
        meta.slack_length = outer_end - inner_end;
        meta.frame_length = outer_end;
        transition accept;
    }
}

control Deparse(packet_out pkt, in headers_t hdr) {
    apply {
        pkt.emit(hdr);
    }
}
