// Recognises packets of the tunnels that end here (RFC 4023 8.2, RFC 7510 6).
control TunnelTail(in headers_t hdr, inout ingress_t meta, inout decision_t to) {
    @id(3)
    action terminate(tunnel_t tunnel, vrf_t vrf, bit<1> zero_checksum) {
        to.tunnel_in = tunnel;
        to.vrf = vrf;
        meta.opened = true;
        meta.zero_checksum_allowed = (bool)zero_checksum;
    }

    // The source is a prefix, since one tunnel may receive from many heads.
    @id(3)
    table tail_v4 {
        key = {
            meta.parsed.encap: exact @name("encap");
            hdr.ipv4.dst: exact @name("local");
            hdr.ipv4.src: lpm @name("remote");
        }
        actions = { terminate; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    @id(4)
    table tail_v6 {
        key = {
            meta.parsed.encap: exact @name("encap");
            hdr.ipv6.dst: exact @name("local");
            hdr.ipv6.src: lpm @name("remote");
        }
        actions = { terminate; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        if (hdr.ethernet.ethertype == ETHERTYPE_MPLS) {
            meta.opened = true;
        } else if (meta.parsed.encap != Encap.NONE && to.vrf == DEFAULT_VRF) {
            if (hdr.ipv4.isValid()) {
                tail_v4.apply();
            } else {
                tail_v6.apply();
            }
        }
    }
}

// Judges the headers of a tunnel that ends here.
control TunnelCheck(in headers_t hdr, inout ingress_t meta) {
    apply {
        if (meta.parsed.tunnel_bad || (meta.parsed.encap != Encap.IPIP && !meta.parsed.stack_read)) {
            meta.fault.tunnel = Reason.MALFORMED;
        } else if (hdr.udp.isValid() && hdr.udp.checksum == 0 && !meta.zero_checksum_allowed) {
            meta.fault.tunnel = Reason.ZERO_UDP_CHECKSUM;
        } else {
            meta.fault.tunnel = meta.parsed.udp_fault;
        }
    }
}
