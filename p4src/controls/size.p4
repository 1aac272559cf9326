// Tests the packet, with the labels that it would leave with, against the MTU of its link or
// tunnel (RFC 3032 3.3, RFC 4023 5.1). It changes no header.
control Size(inout egress_t meta, in decision_t to) {
    @id(23)
    action set_mtu(bit<16> mtu) {
        meta.mtu = mtu;
    }

    @id(24)
    action not_programmed() {
        meta.reason = Reason.NOT_PROGRAMMED;
    }

    @id(13)
    table link_mtu {
        key = { to.out_interface: exact @name("interface"); }
        actions = { set_mtu; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = INTERFACES;
    }

    // The tunnel's own headers are already taken off this MTU.
    @id(14)
    table tunnel_mtu {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { set_mtu; @defaultonly not_programmed; }
        const default_action = not_programmed;
        size = TUNNELS;
    }

    apply {
        if (to.tunnel == 0) {
            link_mtu.apply();
        } else {
            tunnel_mtu.apply();
        }
        meta.size = meta.length |+| to.label_bytes;

        // A chip compares two fields by a saturating subtraction and a test for 0.
        meta.excess = meta.mtu |-| to.lsp_mtu;
        meta.mtu = meta.mtu - meta.excess;
        meta.excess = meta.size |-| meta.mtu;
        if (meta.reason == Reason.NONE && meta.excess != 0) {
            meta.reason = Reason.TOO_BIG;
        }
    }
}
