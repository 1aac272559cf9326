// Why a packet is in ingress.
enum bit<2> Pass {
    FIRST  = 0,
    SECOND = 1,  // It was encapsulated or unwrapped, and has a packet_out header.
    COPY   = 2   // It was replicated, and has the metadata that its original had.
}

struct metadata_t {
    @field_list(KEPT_BY_COPY) ingress_t  ingress;
    @field_list(KEPT_BY_COPY) options_t  option;
    @field_list(KEPT_BY_COPY) decision_t to;
    innermost_t innermost;
    head_t      head;
    egress_t    egress;

    @field_list(KEPT_BY_COPY, KEPT_FOR_SECOND_PASS) Pass   pass;
    @field_list(KEPT_BY_COPY, KEPT_FOR_SECOND_PASS) bit<8> unwraps;
    @field_list(KEPT_FOR_SECOND_PASS) bit<32> inner_flow;

    bool    from_switch;   // From the controller, or not on its first pass.
    bool    handed_back;   // As in packet_out_h.
    sizes_t sizes;
    bit<32> frame_length;  // Without the controller's header, and without padding once that is cut.
    bit<32> slack_length;
    bit<16> zero;          // Never written: what a sum that includes its own checksum comes to.
}
