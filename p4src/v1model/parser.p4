// v1model's glue around the shared parser, and the deparser.

const bit<32> ETHERNET_BYTES = 14;

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    packet_out_h request;
    // Offsets in the frame.
    bit<32> read_so_far;
    bit<32> outer_end;
    bit<32> inner_end;
    bit<32> extension;  // The first four bytes of an IPv6 extension header.

    state start {
        meta.frame_length = std.packet_length;
        transition select(meta.pass, std.ingress_port) {
            (Pass.COPY, _): copy;
            (Pass.LOOKUP, _): frame;
            (Pass.SECOND, _): second_pass;
            (Pass.REREAD, _): reread;
            (_, CPU_PORT): from_controller;
            default: from_wire;
        }
    }

    state from_wire {
        meta.to.in_port = std.ingress_port;
        transition select(pkt.lookahead<bit<112>>()[15:0]) {
            ETHERTYPE_SERVICE: service_type;
            default: frame;
        }
    }

    // A worker's addresses are zero. With others it is a customer's frame, for a pseudowire.
    state service_type {
        meta.has_service_type = true;
        transition select(pkt.lookahead<bit<48>>()) {
            0: zero_destination;
            default: frame;
        }
    }

    state zero_destination {
        transition select(pkt.lookahead<bit<96>>()[47:0]) {
            0: from_worker;
            default: frame;
        }
    }

    // Ingress drops it, unless it came by the service port.
    state from_worker {
        pkt.advance(ETHERNET_BYTES * 8);
        meta.claims_service = true;
        meta.frame_length = std.packet_length - ETHERNET_BYTES;
        transition from_controller;
    }

    state copy {
        meta.from_switch = true;
        transition frame;
    }

    // The routes to a tunnel's remote end choose their path by the flow inside.
    state second_pass {
        meta.to.flow = meta.inner_flow;
        meta.option.flow_known = meta.inner_flow != 0;
        meta.from_switch = true;
        transition requested;
    }

    state reread {
        meta.ingress.parsed.other_port = true;
        transition requested;
    }

    state from_controller {
        meta.from_switch = true;
        meta.from_controller = true;
        transition requested;
    }

    state requested {
        pkt.extract(request);
        meta.to.origin = request.origin;
        meta.to.in_port = (port_t)request.port;
        meta.to.vrf = request.vrf;
        meta.to.whole = (bit<1>)request.whole;
        meta.option.member = request.member;
        meta.option.alerted = (bit<1>)request.alerted;
        meta.option.secured = (bit<1>)request.secured;
        meta.option.clamped = (bit<1>)request.clamped;
        meta.handed_back = meta.handed_back || request.handed_back == 1;
        meta.ingress.parsed.vlans = meta.first_vlans;
        meta.ingress.space = request.space;
        meta.frame_length = meta.frame_length - PACKET_OUT_BYTES;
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
        transition select(meta.ingress.parsed.stack_read && meta.sizes.inner == 0
                          && read_so_far + ETHERNET_BYTES <= outer_end
                          && outer_end <= meta.frame_length,
                          read_so_far + 12 <= meta.frame_length,
                          read_so_far + 4 <= meta.frame_length) {
            (true, _, _): not_ip;
            (_, true, _): peek_far;
            (_, _, true): peek;
            default: measure;
        }
    }

    // A pseudowire's tail needs the MAC addresses of a frame here, after a control word or not.
    state not_ip {
        pkt.extract(hdr.not_ip);
        read_so_far = read_so_far + 12;
        transition select(read_so_far + 12 <= outer_end, read_so_far + 6 <= outer_end) {
            (true, _): peek_at_tags;
            (_, true): not_ip_word;
            default: measure;
        }
    }

    state peek_at_tags {
        meta.option.next = pkt.lookahead<bit<96>>();
        transition not_ip_word;
    }

    state not_ip_word {
        pkt.extract(hdr.not_ip_word);
        read_so_far = read_so_far + 4;
        transition measure;
    }

    state peek_far {
        meta.option.next = pkt.lookahead<bit<96>>();
        transition select(meta.sizes.upper) {
            0x406: tcp;
            0x606: tcp;
            0x600: extension1;
            0x62B: extension1;
            0x62C: extension1;
            0x63C: extension1;
            default: measure;
        }
    }

    // These states look for a SYN with options. None reads past the end of the packet.
#define HAS(bytes) (read_so_far + (bytes) <= inner_end && inner_end <= meta.frame_length)
#define EXTENSION_BYTES ((bit<32>)extension[23:16] * 8 + 8)
#define EXTENSION_STATES(name, deeper)                                                  \
    state name {                                                                        \
        extension = pkt.lookahead<bit<32>>();                                           \
        transition select(HAS(EXTENSION_BYTES + 24),                                    \
                          meta.sizes.upper == 0x62C && extension[23:3] != 0) {          \
            (true, false): read_##name;                                                 \
            default: measure;                                                           \
        }                                                                               \
    }                                                                                   \
    state read_##name {                                                                 \
        pkt.extract(hdr.name, EXTENSION_BYTES * 8 - 16);                                \
        read_so_far = read_so_far + EXTENSION_BYTES;                                    \
        meta.sizes.upper = UPPER_V6(hdr.name);                                          \
        transition select(hdr.name.next_header) {                                       \
            PROTO_TCP: late_ports;                                                      \
            PROTO_ROUTING: deeper;                                                      \
            PROTO_FRAGMENT: deeper;                                                     \
            PROTO_IPV6_OPTIONS: deeper;                                                 \
            default: measure;                                                           \
        }                                                                               \
    }

    EXTENSION_STATES(extension1, extension2)
    EXTENSION_STATES(extension2, measure)

    state tcp {
        transition select(hdr.ports.isValid() && meta.sizes.inner == 0 || hdr.inner_ports.isValid(),
                          HAS(24), HAS(20)) {
            (true, _, true): tcp_flags;
            (false, true, _): late_ports;
            default: measure;
        }
    }

    state late_ports {
        pkt.extract(hdr.late_ports);
        read_so_far = read_so_far + 4;
        transition tcp_flags;
    }

    // The data offset, and the SYN flag.
    state tcp_flags {
        transition select(pkt.lookahead<bit<80>>()[15:0]) {
            0x0000 &&& 0x0002: measure;
            0x8000 &&& 0x8000: syn;
            0x6000 &&& 0xE000: syn;
            default: measure;
        }
    }

    state syn {
        pkt.extract(hdr.syn);
        read_so_far = read_so_far + 20;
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
    // out: they spoil no checksum, count against no MTU and enter no tunnel. Only a pseudowire's
    // head keeps them.
    state trim {
        pkt.extract(hdr.body, (inner_end - read_so_far) * 8);
        pkt.extract(hdr.slack, (outer_end - inner_end) * 8);
        pkt.extract(hdr.padding, (meta.frame_length - outer_end) * 8);
        meta.padding_length = meta.frame_length - outer_end;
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
