// Tells the controller why it gets a frame.
control DescribePunt(inout packet_in_h punt, in Reason reason, in decision_t to) {
    apply {
        punt.setValid();
        punt.reason = reason;
        punt.origin = to.origin;
        punt.port = (punt_port_t)to.in_port;
        punt.vrf = to.vrf;
        punt.tunnel_in = to.tunnel_in;
        punt.tunnel_out = to.tunnel;
        punt.neighbor = to.neighbor;
        punt.room = 0;
        punt.pops = to.pops;
        punt.switched = (punt_flag_t)to.switched;
    }
}
