// Flow hashes (RFC 7510 3), of the same fields as on v1model.
//
// The parser leaves the fields of absent headers 0, unless the compiler lends their place to other
// fields. These must stay 0, since they are hashed whether they are there or not.
@pa_no_overlay("ingress", "hdr.ports.src")
@pa_no_overlay("ingress", "hdr.ports.dst")
@pa_no_overlay("ingress", "hdr.inner_ports.src")
@pa_no_overlay("ingress", "hdr.inner_ports.dst")
@pa_no_overlay("ingress", "hdr.mpls[0].label")
@pa_no_overlay("ingress", "hdr.mpls[1].label")
@pa_no_overlay("ingress", "hdr.mpls[2].label")
@pa_no_overlay("ingress", "hdr.mpls[3].label")
@pa_no_overlay("ingress", "hdr.mpls[4].label")
@pa_no_overlay("ingress", "hdr.mpls[5].label")
@pa_no_overlay("ingress", "hdr.mpls[6].label")
@pa_no_overlay("ingress", "hdr.mpls[7].label")
@pa_no_overlay("egress", "hdr.added.label1.label")
@pa_no_overlay("egress", "hdr.added.label2.label")
@pa_no_overlay("egress", "hdr.added.label3.label")
@pa_no_overlay("egress", "hdr.added.label4.label")
control FlowHash(in headers_t hdr, in ingress_t meta, inout decision_t to) {
    Hash<bit<32>>(HashAlgorithm_t.CRC32) outer_v4;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) outer_v6;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) inner_v4;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) inner_v6;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) labels;

#define FIVE_TUPLE(ip, protocol, l4) { ip.src, ip.dst, ip.protocol, l4.src, l4.dst }

    apply {
        if (!meta.opened) {
            if (hdr.ipv4.isValid()) {
                to.flow = outer_v4.get(FIVE_TUPLE(hdr.ipv4, protocol, hdr.ports));
            } else {
                to.flow = outer_v6.get(FIVE_TUPLE(hdr.ipv6, next_header, hdr.ports));
            }
        } else if (!meta.parsed.inner_bad) {
            if (hdr.inner_ipv4.isValid()) {
                to.flow = inner_v4.get(FIVE_TUPLE(hdr.inner_ipv4, protocol, hdr.inner_ports));
            } else if (hdr.inner_ipv6.isValid()) {
                to.flow = inner_v6.get(FIVE_TUPLE(hdr.inner_ipv6, next_header, hdr.inner_ports));
            }
        }
        if (to.pops != 0) {
            to.flow = labels.get({
                to.flow, hdr.mpls[0].label, hdr.mpls[1].label, hdr.mpls[2].label, hdr.mpls[3].label,
                hdr.mpls[4].label, hdr.mpls[5].label, hdr.mpls[6].label, hdr.mpls[7].label
            });
        }
    }
}

control Entropy(in added_t added, in decision_t to, inout egress_t meta) {
    Hash<bit<14>>(HashAlgorithm_t.CRC32) for_port;
    Hash<bit<19>>(HashAlgorithm_t.CRC32) for_flow_label;

#define FLOW_AND_LABELS \
    { to.flow, added.label1.label, added.label2.label, added.label3.label, added.label4.label }

    // One action has room for 32 bits of hash.
    @hidden
    action hash_for_port() {
        meta.port_entropy = for_port.get(FLOW_AND_LABELS);
    }

    @hidden
    action hash_for_flow_label() {
        meta.flow_entropy = for_flow_label.get(FLOW_AND_LABELS);
    }

    apply {
        hash_for_port();
        hash_for_flow_label();
    }
}
