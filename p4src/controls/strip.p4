// Gives its TTL to what will be on top, and takes off the tunnel header and labels that end here.
control Strip(inout headers_t hdr, in ingress_t meta, in decision_t to) {
    apply {
        if (to.payload == ETHERTYPE_MPLS) {
            // Under a swapped label nothing changes (RFC 3032 2.4.2).
            if (to.label_bytes == 0) {
                if (to.pops == 1) {
                    hdr.mpls[1].ttl = to.ttl;
                } else if (to.pops == 2) {
                    hdr.mpls[2].ttl = to.ttl;
                } else {
                    hdr.mpls[3].ttl = to.ttl;
                }
            }
        } else if (to.payload == ETHERTYPE_IPV4) {
            if (meta.opened) {
                hdr.inner_ipv4.ttl = to.ttl;
                hdr.inner_ipv4.ecn = to.ecn;
            } else {
                hdr.ipv4.ttl = to.ttl;
            }
        } else if (meta.opened) {
            hdr.inner_ipv6.hop_limit = to.ttl;
            hdr.inner_ipv6.ecn = to.ecn;
        } else {
            hdr.ipv6.hop_limit = to.ttl;
        }

        if (to.tunnel_in != 0) {
            hdr.ipv4.setInvalid();
            hdr.ipv4_options.setInvalid();
            hdr.ipv6.setInvalid();
            hdr.ipv6_options.setInvalid();
            hdr.ports.setInvalid();
            hdr.udp.setInvalid();
            hdr.gre.setInvalid();
        }

        if (to.pops == 1) {
            hdr.mpls[0].setInvalid();
        } else if (to.pops == 2) {
            hdr.mpls[0].setInvalid();
            hdr.mpls[1].setInvalid();
        } else if (to.pops == 3) {
            hdr.mpls[0].setInvalid();
            hdr.mpls[1].setInvalid();
            hdr.mpls[2].setInvalid();
        }
    }
}
