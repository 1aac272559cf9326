// Tests the packet, with the labels that it would leave with, against the MTU of its link or
// tunnel (RFC 3032 3.3, RFC 4023 5.1). It changes no header, and leaves `excess` 0 if it fits.
control Size(inout egress_t meta, in decision_t to) {
    @id(23)
    action set_mtu(bit<16> mtu) {
        meta.mtu = mtu;
    }

    @id(24)
    action not_programmed() {
        meta.no_mtu = true;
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

    // A chip compares two fields by a saturating subtraction, and then a test for 0. Each step is
    // an action, or the compiler would merge them into one that no stage can do.
    @hidden
    action measure() {
        meta.size = meta.size |+| to.label_bytes;
        meta.excess = meta.mtu |-| to.lsp_mtu;
    }

    @hidden
    action take_smaller_mtu() {
        meta.mtu = meta.mtu - meta.excess;
    }

    @hidden
    action compare() {
        meta.excess = meta.size |-| meta.mtu;
    }

    apply {
        if (to.tunnel == 0) {
            link_mtu.apply();
        } else {
            tunnel_mtu.apply();
        }
        measure();
        take_smaller_mtu();
        compare();
    }
}
