// Flow hashes (RFC 7510 3), of the labels and the innermost five-tuple.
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
    Hash<bit<32>>(HashAlgorithm_t.CRC32) not_ip;

#define FIVE_TUPLE(ip, protocol, l4) { ip.src, ip.dst, ip.protocol, l4.src, l4.dst }
#define STACK                                                                   \
    hdr.mpls[0].label, hdr.mpls[1].label, hdr.mpls[2].label, hdr.mpls[3].label, \
    hdr.mpls[4].label, hdr.mpls[5].label, hdr.mpls[6].label, hdr.mpls[7].label

    apply {
        // This does not wait to hear whether the outer header ends here. If that is so and no IP
        // lies inside, the tunnel's own entropy stays. A second pass brings its hash along.
        if (!meta.second_pass && hdr.ipv4.isValid()) {
            to.flow = outer_v4.get(FIVE_TUPLE(hdr.ipv4, protocol, hdr.ports));
        } else if (!meta.second_pass && hdr.ipv6.isValid()) {
            to.flow = outer_v6.get(FIVE_TUPLE(hdr.ipv6, next_header, hdr.ports));
        } else if (!meta.second_pass) {
            to.flow = not_ip.get({ STACK });
        }
        // `pops` is still 0. To read it keeps these steps ahead of the labels' branch: on Tofino 1
        // no other table can run between the stages of a branch, and after it they are too late.
        if (meta.opened && !meta.parsed.inner_bad && hdr.inner_ipv4.isValid()) {
            to.flow = inner_v4.get(FIVE_TUPLE(hdr.inner_ipv4, protocol, hdr.inner_ports));
        } else if (meta.opened && !meta.parsed.inner_bad && hdr.inner_ipv6.isValid()
                   && to.pops == 0) {
            to.flow = inner_v6.get(FIVE_TUPLE(hdr.inner_ipv6, next_header, hdr.inner_ports));
        }
    }
}

// CRC is linear, so a seed would leave two switches in a row splitting flows alike. The carries of
// an addition between two CRCs do not.
control MixFlow(in headers_t hdr, in ingress_t meta, inout decision_t to) {
    Hash<bit<32>>(HashAlgorithm_t.CRC32) with_labels;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) without_labels;

    @id(135)
    action add_salt(bit<32> salt) {
        to.flow = to.flow + salt;
    }

    // It has no key: the controller sets its default entry.
    @id(130)
    table flow_salt {
        actions = { add_salt; }
        default_action = add_salt(0);
        size = 1;
    }

    apply {
        // No route has been looked up yet. As above, this keeps ahead of the routes' branch.
        if (!meta.second_pass && meta.fault.route == Reason.NONE) {
            flow_salt.apply();
        }
        if (meta.opened) {
            to.flow = with_labels.get({ to.flow, STACK });
        } else if (!meta.second_pass) {
            to.flow = without_labels.get({ to.flow });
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
