// Why a packet is in ingress.
enum bit<3> Pass {
    FIRST  = 0,
    SECOND = 1,  // It was encapsulated or unwrapped, and has a packet_out header.
    COPY   = 2,  // It was replicated, and has the metadata that its original had.
    REREAD = 3,  // It starts again with a packet_out header, to be parsed as MPLS in UDP.
    LOOKUP = 4   // Its route was a `lookup`. It has the metadata that it had.
}

struct metadata_t {
    @field_list(KEPT_BY_COPY, KEPT_FOR_SERVICE) ingress_t ingress;
    @field_list(KEPT_BY_COPY) options_t  option;
    @field_list(KEPT_BY_COPY) decision_t to;
    innermost_t innermost;
    head_t      head;
    @field_list(KEPT_FOR_SERVICE) egress_t egress;

    @field_list(KEPT_BY_COPY, KEPT_FOR_SECOND_PASS, KEPT_FOR_REREAD) Pass pass;
    @field_list(KEPT_BY_COPY, KEPT_FOR_SECOND_PASS, KEPT_FOR_REREAD) bit<8> unwraps;
    @field_list(KEPT_FOR_SECOND_PASS) bit<32> inner_flow;
    @field_list(KEPT_FOR_SECOND_PASS, KEPT_FOR_REREAD) bit<24> first_vlans;

    // From the controller, or not on its first pass. Reading or routing it again is no pass.
    @field_list(KEPT_BY_COPY, KEPT_FOR_REREAD) bool from_switch;
    @field_list(KEPT_BY_COPY, KEPT_FOR_REREAD) bool from_controller;
    @field_list(KEPT_BY_COPY, KEPT_FOR_REREAD) bool handed_back;  // As in packet_out_h.
    bool    has_service_type;  // It has the service port's ethertype,
    bool    claims_service;    // and a worker's addresses too.
    bit<1>  has_service;
    port_t  service_port;
    bool    found_too_big;   // Egress has made it `whole`, so it is not on its way to the worker.
    sizes_t sizes;
    bit<32> frame_length;  // Without the controller's header, and without padding once that is cut.
    bit<32> slack_length;
    bit<32> padding_length;
    bit<16> mss_limit;
    bit<16> zero;          // Never written: what a sum that includes its own checksum comes to.
}
