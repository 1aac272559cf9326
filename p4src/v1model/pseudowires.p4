// Moves a customer's frame into a pseudowire, and out of it, in one pass.
//
// The parser cannot know that a frame is a customer's, and reads it as it would any other. So these
// controls put every header that it may have read back in its place, and judge none.

#define IS_TAG(type) (type == ETHERTYPE_VLAN || type == ETHERTYPE_SERVICE_TAG)
#define PSEUDOWIRE_BYTES(wire) (((bit<32>)wire.control_word + (bit<32>)wire.flow_label) * 4)

// RFC 6391 3: the five-tuple, or for anything but IP the MAC addresses.
control CustomerFlow(in headers_t hdr, in ingress_t meta, inout options_t option,
                     inout decision_t to) {
    apply {
        if ((hdr.ipv4.isValid() || hdr.ipv6.isValid()) && !meta.parsed.outer_bad) {
            FlowHash.apply(hdr, meta, option, to);
        } else {
            CRC32(to.flow, hdr.ethernet.dst, hdr.ethernet.src);
            option.flow_known = true;
        }
    }
}

// This stands in for NextHop and all that follows it.
control ChooseCircuit(in headers_t hdr, inout ingress_t meta, inout options_t option,
                      inout decision_t to) {
    beneath_t beneath = { false, option.next[95:92], 0 };

#define IF_FLOW_LABEL(index)                                                 \
    if (to.pops == index && hdr.mpls[index].bottom == 1) {                   \
        beneath.is_flow_label = hdr.mpls[index].label >= FIRST_UNRESERVED;   \
    }

    apply {
        if (to.bottom == 0) {
            IF_FLOW_LABEL(1) IF_FLOW_LABEL(2) IF_FLOW_LABEL(3) IF_FLOW_LABEL(4)
            IF_FLOW_LABEL(5) IF_FLOW_LABEL(6) IF_FLOW_LABEL(7)
        }
        if (hdr.not_ip.isValid()) {
            beneath.nibble = hdr.not_ip.start[31:28];
            beneath.frames = hdr.not_ip_word.isValid() ? AT_ONCE | AFTER_A_WORD : AT_ONCE;
        } else if (hdr.inner_ipv4.isValid() || hdr.inner_ipv6.isValid()) {
            beneath.nibble = 4;
            beneath.frames = AT_ONCE;
        }
        EndPseudowire.apply(beneath, meta, option.wire, to);
        // RFC 5085 5.1.2: a router alert above the label marks the channel too.
        if (meta.reason == Reason.NONE && option.alert_depth != 0) {
            meta.reason = Reason.ASSOCIATED_CHANNEL;
        }
    }
}

// What counts against the MTU. At the tail that leaves out the customer's tags, as on any link.
control MeasureFrame(in headers_t hdr, in metadata_t meta, out bit<32> length) {
    bit<48> types;  // The six bytes after the customer's MAC addresses.

    apply {
        if (meta.option.wire.head) {
            length = meta.frame_length + meta.padding_length + PSEUDOWIRE_BYTES(meta.option.wire)
                     - (bit<32>)meta.option.wire.own_tags * 4;
            return;
        }
        if (hdr.inner_ipv4.isValid()) {
            types = hdr.inner_ipv4.src ++ hdr.inner_ipv4.dst[31:16];
        } else if (hdr.inner_ipv6.isValid()) {
            types = hdr.inner_ipv6.src[95:48];
        } else if (meta.option.wire.control_word == 1) {
            types = meta.option.next[63:16];
        } else {
            types = meta.option.next[95:48];
        }
        length = meta.frame_length - 2 * ETHERNET_BYTES - meta.sizes.link - meta.sizes.outer
                 - meta.sizes.labels - (bit<32>)meta.option.wire.control_word * 4;
        if (IS_TAG(types[47:32])) {
            length = length |-| (types[15:0] == ETHERTYPE_VLAN ? 32w8 : 4);
        }
    }
}

// At the head, before Strip: the link's headers go behind the labels, but for the circuit's tags.
control CarryFrame(inout headers_t hdr, in pseudowire_t wire, inout decision_t to) {
    apply {
        CountPseudowireHead.apply(to);
        to.ttl = PSEUDOWIRE_TTL;
        if (wire.flow_label == 1) {
            // The top bit keeps it from being a reserved label, and its TTL from being switched on.
            hdr.added.flow_label = { 1w1 ++ to.flow[18:0], 0, 1, 1 };
        }
        if (wire.control_word == 1) {
            hdr.added.control_word = { 0 };
        }
        hdr.added.ethernet = hdr.ethernet;
        if (wire.own_tags == 0) {
            hdr.added.vlan = hdr.vlan;
        }
        if (wire.own_tags < 2) {
            hdr.added.inner_vlan = hdr.inner_vlan;
        }
        hdr.added.snap = hdr.snap;
        hdr.added.pppoe = hdr.pppoe;
        hdr.added.ethertype = hdr.ethertype;
        if (hdr.pppoe.isValid()) {
            PppProtocol.apply(hdr.added.ethertype);
        }
        hdr.ethernet = { 0, 0 };
        hdr.ethertype = { 0 };
    }
}

// At the tail, after Link: the first 12 bytes of the customer's frame become its MAC addresses.
// Its own ethertype follows those, so EgressPipe ends by taking the link's away.
control DeliverFrame(inout headers_t hdr, inout egress_t meta, in pseudowire_t wire,
                     in decision_t to) {
    bit<96> macs;

#define V4 hdr.inner_ipv4
#define V6 hdr.inner_ipv6

    apply {
        if (V4.isValid()) {
            macs = V4.version ++ V4.ihl ++ V4.dscp ++ V4.ecn ++ V4.total_length
                   ++ V4.identification ++ V4.reserved ++ V4.dont_fragment ++ V4.more_fragments
                   ++ V4.offset ++ V4.ttl ++ V4.protocol ++ V4.checksum;
            hdr.added.rest_of_ipv4 = { V4.src, V4.dst };
            V4.setInvalid();
        } else if (V6.isValid()) {
            macs = V6.version ++ V6.dscp ++ V6.ecn ++ V6.flow_label ++ V6.payload_length
                   ++ V6.next_header ++ V6.hop_limit ++ V6.src[127:96];
            hdr.added.rest_of_ipv6 = { V6.src[95:0], V6.dst };
            V6.setInvalid();
        } else if (wire.control_word == 1) {
            macs = hdr.not_ip.rest ++ hdr.not_ip_word.value;
            hdr.not_ip_word.setInvalid();
        } else {
            macs = hdr.not_ip.start ++ hdr.not_ip.rest;
        }
        hdr.not_ip.setInvalid();
        hdr.ethernet = { macs[95:48], macs[47:0] };
        if (to.bottom == 0) {
            hdr.mpls[1].setInvalid(); hdr.mpls[2].setInvalid(); hdr.mpls[3].setInvalid();
            hdr.mpls[4].setInvalid(); hdr.mpls[5].setInvalid(); hdr.mpls[6].setInvalid();
            hdr.mpls[7].setInvalid();
        }
        TagCircuit.apply(hdr.vlan, meta, to);
    }

#undef V4
#undef V6
}
