// In front of a frame on its way from ingress to egress. A punt has a packet_in_h in its place,
// and egress tells the two apart by their first byte.
header bridge_h {
    Reason none;
    decision_t to;
    // Egress learns only how long the frame was when it came. This much of that is gone,
    bit<16> consumed;
    // and its headers say that it was at least this long.
    bit<16> least_length;
}

// After the packet_out_h of a tunnel's packet on its second pass: the hash of the packet inside.
header second_pass_h {
    bit<32> flow;
}

struct ingress_metadata_t {
    packet_out_h request;  // Valid for a frame from the controller, or on its second pass.
    bridge_h     bridge;
    ingress_t    shared;
    sizes_t      sizes;

    bit<16> outer_header;
    bit<16> outer_payload;
    bit<16> inner_length;
}

struct egress_headers_t {
    bridge_h      bridge;
    packet_out_h  packet_out;
    second_pass_h second_pass;
    ethernet_h    ethernet;
    vlan_h        vlan;
    ethertype_h   ethertype;
    added_t       added;
}

struct egress_metadata_t {
    egress_t    shared;
    head_t      head;
    MirrorId_t  session;
}
