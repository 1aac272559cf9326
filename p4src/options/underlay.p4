// Tunnels whose outer packets are routed in a VRF other than `default`.

// Whether tunnels end in the packet's VRF. Only packets for the switch itself need to know.
control FindUnderlay(inout options_t option, in decision_t to) {
    @id(76)
    action is_underlay() {
        option.in_underlay = true;
    }

    @id(47)
    table underlay_vrf {
        key = { to.vrf: exact @name("vrf"); }
        actions = { is_underlay; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        if (to.vrf == DEFAULT_VRF) {
            option.in_underlay = true;
        } else {
            underlay_vrf.apply();
        }
    }
}

// The VRF in which an encapsulated packet takes its second pass.
control TunnelUnderlay(inout vrf_t underlay, in decision_t to) {
    @id(77)
    action route_in(vrf_t vrf) {
        underlay = vrf;
    }

    @id(48)
    table tunnel_underlay {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { route_in; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        tunnel_underlay.apply();
    }
}
