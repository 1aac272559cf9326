// Judges the headers that the parser read (RFC 1812 5.2.2). Only egress learns a frame's length, so
// ingress compares the headers with each other, and egress compares them with the frame.

// Rows for an IPv4 header that has a right checksum, version 4, and a total length that covers it.
#define SOUND(words, read) (true, false, 4, words, 4 * words .. 0xFFFF, _, _, _): read(words);
#define SOUND_IPV4(read)                                                            \
    SOUND(5, read) SOUND(6, read) SOUND(7, read) SOUND(8, read) SOUND(9, read)      \
    SOUND(10, read) SOUND(11, read) SOUND(12, read) SOUND(13, read) SOUND(14, read) \
    SOUND(15, read)

#define IP_KEY(v4, sum_bad, v6) \
    v4.isValid(): ternary;      \
    sum_bad: ternary;           \
    v4.version: ternary;        \
    v4.ihl: ternary;            \
    v4.total_length: range;     \
    v6.isValid(): ternary;      \
    v6.version: ternary;        \
    hdr.ipv6_options.isValid(): ternary;

control Verify(in headers_t hdr, inout ingress_metadata_t meta, in bit<16> parser_error) {
    bit<16> udp_difference;

    // The chip can add an argument, but not subtract one.
#define OUTER_V4(words) outer_v4(4 * words, 0x10000 - 4 * words)
    @hidden
    action outer_v4(bit<16> bytes, bit<16> minus_bytes) {
        meta.outer_header = bytes;
        meta.outer_payload = hdr.ipv4.total_length + minus_bytes;
        meta.bridge.least_length = hdr.ipv4.total_length;
    }

    @hidden
    action outer_v6(bit<16> bytes, bit<16> minus_options) {
        meta.outer_header = bytes;
        meta.outer_payload = hdr.ipv6.payload_length + minus_options;
        meta.bridge.least_length = hdr.ipv6.payload_length |+| 40;
    }

    @hidden
    action refuse_outer() {
        meta.shared.parsed.outer_bad = true;
    }

    @hidden
    table outer_check {
        key = { IP_KEY(hdr.ipv4, meta.sizes.outer_sum_bad, hdr.ipv6) }
        actions = { outer_v4; outer_v6; refuse_outer; NoAction; }
        const default_action = refuse_outer;
        const entries = {
            SOUND_IPV4(OUTER_V4)
            (false, _, _, _, _, true, 6, false): outer_v6(40, 0);
            (false, _, _, _, _, true, 6, true): outer_v6(48, 0x10000 - 8);
            (false, _, _, _, _, false, _, _): NoAction();
        }
    }

#define INNER_V4(words) inner_v4()
    @hidden
    action inner_v4() {
        meta.inner_length = hdr.inner_ipv4.total_length;
    }

    @hidden
    action inner_v6() {
        meta.inner_length = hdr.inner_ipv6.payload_length |+| 40;
    }

    @hidden
    action refuse_inner() {
        meta.shared.parsed.inner_bad = true;
    }

    @hidden
    table inner_check {
        key = { IP_KEY(hdr.inner_ipv4, meta.sizes.inner_sum_bad, hdr.inner_ipv6) }
        actions = { inner_v4; inner_v6; refuse_inner; NoAction; }
        const default_action = refuse_inner;
        const entries = {
            SOUND_IPV4(INNER_V4)
            (false, _, _, _, _, true, 6, _): inner_v6();
            (false, _, _, _, _, false, _, _): NoAction();
        }
    }

    @hidden
    action measure() {
        udp_difference = hdr.udp.length ^ meta.outer_payload;
        meta.bridge.least_length = meta.bridge.least_length |+| meta.bridge.consumed;
    }

    @hidden
    action refuse_tunnel() {
        meta.shared.parsed.tunnel_bad = true;
    }

    // A tunnel needs its own header, and then at least a label's worth.
    @hidden
    table payload_check {
        key = {
            hdr.udp.isValid(): ternary;
            hdr.gre.isValid(): ternary;
            meta.outer_payload: ternary;
            udp_difference: ternary;
        }
        actions = { refuse_tunnel; NoAction; }
        const default_action = refuse_tunnel;
        const entries = {
            (_, _, 0 &&& 0xFFFC, _): refuse_tunnel();
            (_, true, 4 &&& 0xFFFC, _): refuse_tunnel();
            (true, _, 4 &&& 0xFFFC, _): refuse_tunnel();
            (true, _, 8 &&& 0xFFFC, _): refuse_tunnel();
            (true, _, _, 0): NoAction();
            (false, _, _, _): NoAction();
        }
    }

    apply {
        // A program that reads the parser's errors takes them over from the chip. A header that
        // breaks off must be no fault in itself, since it may be a payload that only looks like IP.
        if (parser_error & PARSER_ERROR_FCS != 0) {
            refuse_outer();
        } else {
            outer_check.apply();
        }
        inner_check.apply();
        if (hdr.udp.isValid() && hdr.udp.checksum != 0
            && !(meta.request.isValid() && meta.request.origin == Origin.VERIFIED)) {
            meta.shared.parsed.sum_in_doubt = true;
        }
        if (hdr.vlan.isValid()) {
            meta.bridge.consumed = meta.bridge.consumed + 4;
        }
        measure();
        payload_check.apply();
    }
}

// Tells egress how much of the frame is gone, and how long the headers say that it was.
control Measure(inout ingress_metadata_t meta) {
    @hidden
    action consume(bit<16> bytes) {
        meta.bridge.consumed = meta.bridge.consumed + bytes;
    }

    // The UDP or GRE header of a tunnel that ends here, and the labels.
    @hidden
    table stripped {
        key = {
            meta.shared.opened: ternary;
            meta.shared.parsed.encap: ternary;
            meta.bridge.to.pops: ternary;
        }
        actions = { consume; NoAction; }
        const default_action = NoAction;
        const entries = {
            (true, Encap.MPLS_UDP, 1): consume(8 + 4);
            (true, Encap.MPLS_UDP, 2): consume(8 + 8);
            (true, Encap.MPLS_UDP, 3): consume(8 + 12);
            (true, Encap.MPLS_GRE, 1): consume(4 + 4);
            (true, Encap.MPLS_GRE, 2): consume(4 + 8);
            (true, Encap.MPLS_GRE, 3): consume(4 + 12);
            (true, _, 1): consume(4);
            (true, _, 2): consume(8);
            (true, _, 3): consume(12);
        }
    }

    @hidden
    action to_inner_end() {
        meta.inner_length = meta.inner_length |+| meta.bridge.consumed;
    }

    @hidden
    action overhang() {
        meta.inner_length = meta.inner_length |-| meta.bridge.least_length;
    }

    @hidden
    action at_least_inner() {
        meta.bridge.least_length = meta.inner_length;
    }

    @hidden
    action too_long() {
        meta.bridge.least_length = 0xFFFF;
    }

#define BARED_KEY                      \
    meta.shared.opened: ternary;       \
    meta.bridge.to.payload: ternary;   \
    meta.shared.tunnelled: ternary;

    // These two are tables, since nested conditions would hold up the lookups that run beside them.
    @hidden
    table bared {
        key = { BARED_KEY }
        actions = { at_least_inner; overhang; NoAction; }
        const default_action = NoAction;
        const entries = {
            (_, ETHERTYPE_MPLS, _): NoAction();
            (true, _, false): at_least_inner();
            (true, _, true): overhang();
        }
    }

    // The inner packet must not end after the tunnel's does.
    @hidden
    table contained {
        key = { BARED_KEY meta.inner_length: ternary; }
        actions = { too_long; NoAction; }
        const default_action = NoAction;
        const entries = {
            (_, ETHERTYPE_MPLS, _, _): NoAction();
            (_, _, _, 0): NoAction();
            (true, _, true, _): too_long();
        }
    }

    apply {
        if (meta.shared.tunnelled) {
            meta.bridge.consumed = meta.bridge.consumed + meta.outer_header;
        }
        stripped.apply();
        to_inner_end();
        bared.apply();
        contained.apply();
    }
}
