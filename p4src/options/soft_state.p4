// RFC 2003 5: while a tunnel's far end seems out of reach, its packets are still sent, and the
// controller gets a copy to answer.
control TunnelWarning(inout options_t option, in decision_t to) {
    @id(51)
    action warn() {
        option.warning = true;
    }

    @id(30)
    table tunnel_warning {
        key = { to.tunnel: exact @name("tunnel"); }
        actions = { warn; @defaultonly NoAction; }
        const default_action = NoAction;
        size = TUNNELS;
    }

    apply {
        tunnel_warning.apply();
    }
}
