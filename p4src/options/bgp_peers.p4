// Picks out the TCP that a configured BGP peer sends to the switch. It has meters of its own, so
// neither pings nor a stranger's segments can starve a session.
control BgpPeers(inout ingress_t meta, in innermost_t ip, in decision_t to) {
    @id(90)
    action to_speaker() {
        meta.reason = Reason.BGP;
    }

    @id(55)
    table bgp_peer {
        key = {
            to.vrf: exact @name("vrf");
            meta.ipv4: exact @name("ipv4");
            ip.src: exact @name("address");
        }
        actions = { to_speaker; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    apply {
        if (meta.reason == Reason.FOR_SWITCH && ip.protocol == PROTO_TCP) {
            bgp_peer.apply();
        }
    }
}
