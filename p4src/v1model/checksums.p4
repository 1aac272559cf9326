// Checksums and lengths. BMv2 leaves the fields of invalid headers out of a sum, so one list
// serves both IP families and every stack depth. The order of whole 16-bit words does not matter.

#define IPV6(ip)                                                                   \
    ip.version, ip.dscp, ip.ecn, ip.flow_label, ip.payload_length, ip.next_header, \
    ip.hop_limit, ip.src, ip.dst

#define LABEL(entry) entry.label, entry.tc, entry.bottom, entry.ttl

#define EXTENSION(h) h.next_header, h.length, h.data

#define UDP_WITH_PSEUDO_HEADER(h)                                        \
    h.ipv4.src, h.ipv4.dst, h.ipv6.src, h.ipv6.dst, 16w17, h.udp.length, \
    h.ports.src, h.ports.dst, h.udp.length

#define FROM_LABELS_ON                                                              \
    LABEL(hdr.mpls[0]), LABEL(hdr.mpls[1]), LABEL(hdr.mpls[2]), LABEL(hdr.mpls[3]), \
    LABEL(hdr.mpls[4]), LABEL(hdr.mpls[5]), LABEL(hdr.mpls[6]), LABEL(hdr.mpls[7]), \
    IPV4(hdr.inner_ipv4), hdr.inner_ipv4.checksum, hdr.inner_ipv4_options.data,     \
    IPV6(hdr.inner_ipv6), hdr.inner_ports.src, hdr.inner_ports.dst,                 \
    hdr.not_ip.start, hdr.not_ip.rest, hdr.not_ip_word.value,                       \
    EXTENSION(hdr.extension1), EXTENSION(hdr.extension2), hdr.late_ports.src,       \
    hdr.late_ports.dst, hdr.syn.start, hdr.syn.checksum, hdr.syn.urgent,            \
    hdr.syn.option, hdr.syn.mss, hdr.body.data, hdr.slack.data

#define GRE(h) \
    h.gre.flags, h.gre.protocol, h.gre_checksum.reserved, h.gre_key.value, h.gre_sequence.value

#define TAG(h) h.tpid, h.priority, h.id

#define CUSTOMER(h)                                                                        \
    LABEL(h.flow_label), h.control_word.value, h.ethernet.dst, h.ethernet.src, TAG(h.vlan), \
    TAG(h.inner_vlan), h.snap.length, h.snap.llc, h.pppoe.start, h.pppoe.session,          \
    h.pppoe.length, h.ethertype.value

// All that follows the UDP or GRE header that this switch adds.
#define CARRIED                                                                        \
    LABEL(hdr.added.alert), LABEL(hdr.added.label1), LABEL(hdr.added.label2),          \
    LABEL(hdr.added.label3), LABEL(hdr.added.label4), LABEL(hdr.added.label5),         \
    LABEL(hdr.added.label6), LABEL(hdr.added.label7), LABEL(hdr.added.label8),         \
    CUSTOMER(hdr.added),                                                               \
    IPV4(hdr.ipv4), hdr.ipv4.checksum, hdr.ipv4_options.data, IPV6(hdr.ipv6),          \
    EXTENSION(hdr.hop_by_hop),                                                         \
    hdr.ipv6_options.next_header, hdr.ipv6_options.length, hdr.ipv6_options.data,      \
    hdr.more_options.data, hdr.ports.src, hdr.ports.dst, hdr.udp.length,               \
    hdr.udp.checksum, GRE(hdr), hdr.gre_checksum.value, FROM_LABELS_ON, hdr.padding.data

// v1model has one error bit for all checksums, so only these use it: no packet has both. Summing
// the checksum field too, and expecting 0, lets a valid 0xFFFF pass.
control VerifyTunnelChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum_with_payload(
            hdr.udp.isValid() && hdr.udp.checksum != 0,
            { UDP_WITH_PSEUDO_HEADER(hdr), hdr.udp.checksum, FROM_LABELS_ON },
            meta.zero, HashAlgorithm.csum16);
        verify_checksum_with_payload(
            hdr.gre_checksum.isValid(), { GRE(hdr), hdr.gre_checksum.value, FROM_LABELS_ON },
            meta.zero, HashAlgorithm.csum16);
    }
}

// Judges the headers that the parser read (RFC 1812 5.2.2).
control Verify(in headers_t hdr, inout metadata_t meta, in bit<1> checksum_error) {
    bit<16> sum;
    bit<32> room;  // What the frame, and then the outer packet, has for the packet inside it.
    bit<32> length;

    // Unlike a checksum, a hash reads the fields of invalid headers too.
#define IPV4_IS_BAD(ip, options, flag)                                                            \
    if (options.isValid()) {                                                                      \
        hash(sum, HashAlgorithm.csum16, 16w0, { IPV4(ip), ip.checksum, options.data }, 32w65536); \
    } else {                                                                                      \
        hash(sum, HashAlgorithm.csum16, 16w0, { IPV4(ip), ip.checksum }, 32w65536);               \
    }                                                                                             \
    length = (bit<32>)ip.total_length;                                                            \
    flag = ip.version != 4 || ip.ihl < 5 || sum != 0 || length < (bit<32>)ip.ihl * 4              \
           || length > room;

#define IPV6_IS_BAD(ip, flag)                 \
    length = (bit<32>)ip.payload_length + 40; \
    flag = ip.version != 6 || length > room;

    apply {
        room = meta.frame_length |-| (ETHERNET_BYTES + meta.sizes.link);
        if (hdr.snap.isValid() && (bit<32>)hdr.snap.length != room + 8) {
            meta.ingress.parsed.stack_read = false;
        }
        meta.ingress.parsed.ppp_bad =
            hdr.pppoe.isValid() && (hdr.ethertype.value == ETHERTYPE_MPLS
                                    ? meta.sizes.link_packet != room + 8
                                    : meta.sizes.link_packet < room + 8);
        length = room;
        if (hdr.ipv4.isValid()) {
            IPV4_IS_BAD(hdr.ipv4, hdr.ipv4_options, meta.ingress.parsed.outer_bad)
        } else if (hdr.ipv6.isValid()) {
            IPV6_IS_BAD(hdr.ipv6, meta.ingress.parsed.outer_bad)
        }

        if (meta.ingress.parsed.encap != Encap.NONE) {
            meta.ingress.parsed.tunnel_bad =
                length < meta.sizes.outer + meta.sizes.labels
                || (hdr.udp.isValid()
                    && (bit<32>)hdr.udp.length != length - meta.sizes.outer + 8);
            meta.ingress.parsed.sum_in_doubt = checksum_error == 1;
        }

        room = length |-| (meta.sizes.outer + meta.sizes.labels);
        if (hdr.inner_ipv4.isValid()) {
            IPV4_IS_BAD(hdr.inner_ipv4, hdr.inner_ipv4_options, meta.ingress.parsed.inner_bad)
        } else if (hdr.inner_ipv6.isValid()) {
            IPV6_IS_BAD(hdr.inner_ipv6, meta.ingress.parsed.inner_bad)
        }
    }
}

// Inner sums come first, since the UDP or GRE checksum covers them.
control UpdateChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(meta.ingress.resum_inner,
                        { IPV4(hdr.inner_ipv4), hdr.inner_ipv4_options.data },
                        hdr.inner_ipv4.checksum, HashAlgorithm.csum16);
        update_checksum(meta.ingress.resum_outer, { IPV4(hdr.ipv4), hdr.ipv4_options.data },
                        hdr.ipv4.checksum, HashAlgorithm.csum16);
        update_checksum(hdr.added.ipv4.isValid(), { IPV4(hdr.added.ipv4) },
                        hdr.added.ipv4.checksum, HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.added.gre_checksum.isValid(), { GRE(hdr.added), CARRIED },
                                     hdr.added.gre_checksum.value, HashAlgorithm.csum16);
        update_checksum_with_payload(meta.egress.udp_checksum,
                                     { UDP_WITH_PSEUDO_HEADER(hdr.added), CARRIED },
                                     hdr.added.udp.checksum, HashAlgorithm.csum16);
        // RFC 768: a computed 0 is sent as 0xFFFF, which is the checksum of nothing but 0.
        update_checksum(meta.egress.udp_checksum && hdr.added.udp.checksum == 0, { 16w0 },
                        hdr.added.udp.checksum, HashAlgorithm.csum16);
    }
}
