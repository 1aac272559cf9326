// Flow hashes (RFC 7510 3). TTL, class and length are left out, so that a flow keeps its path.
//
// On BMv2 an invalid header holds whatever an earlier packet left in it, and a hash reads it all
// the same. So nothing goes into one before its header is known to be valid.

#define CRC32(result, ...) hash(result, HashAlgorithm.crc32, 32w0, { __VA_ARGS__ }, 64w0x100000000)

#define LABEL_OR_0(entry) (entry.isValid() ? entry.label : 20w0)

#define HASH_FIVE_TUPLE(v4, v6, l4)                            \
    if (l4.isValid()) {                                        \
        ports = l4.src ++ l4.dst;                              \
    }                                                          \
    if (v4.isValid()) {                                        \
        CRC32(to.flow, v4.src, v4.dst, v4.protocol, ports);    \
    } else if (v6.isValid()) {                                 \
        CRC32(to.flow, v6.src, v6.dst, v6.next_header, ports); \
    }

control FlowHash(in headers_t hdr, in ingress_t meta, inout options_t option, inout decision_t to) {
    bit<32> ports = 0;

    apply {
        if (option.flow_known) {
            return;
        }
        option.flow_known = true;
        if (!meta.opened) {
            HASH_FIVE_TUPLE(hdr.ipv4, hdr.ipv6, hdr.ports)
        } else if (!meta.parsed.inner_bad && meta.opaque == 0) {
            // Bytes that only look like IP may differ within a flow (RFC 4928).
            HASH_FIVE_TUPLE(hdr.inner_ipv4, hdr.inner_ipv6, hdr.inner_ports)
        }
        if (to.pops != 0) {
            CRC32(to.flow, to.flow, hdr.mpls[0].label, LABEL_OR_0(hdr.mpls[1]),
                  LABEL_OR_0(hdr.mpls[2]), LABEL_OR_0(hdr.mpls[3]), LABEL_OR_0(hdr.mpls[4]),
                  LABEL_OR_0(hdr.mpls[5]), LABEL_OR_0(hdr.mpls[6]), LABEL_OR_0(hdr.mpls[7]));
        }
    }
}

control Entropy(in added_t added, in decision_t to, inout egress_t meta) {
    bit<32> entropy;

    apply {
        CRC32(entropy, to.flow, LABEL_OR_0(added.label1), LABEL_OR_0(added.label2),
              LABEL_OR_0(added.label3), LABEL_OR_0(added.label4));
        if (added.label5.isValid() || added.label8.isValid()) {
            CRC32(entropy, entropy, LABEL_OR_0(added.label5), LABEL_OR_0(added.label6),
                  LABEL_OR_0(added.label7), LABEL_OR_0(added.label8));
        }
        meta.port_entropy = entropy[13:0];
        meta.flow_entropy = entropy[31:13];
    }
}
