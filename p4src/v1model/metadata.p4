struct metadata_t {
    ingress_t  ingress;
    decision_t to;
    egress_t   egress;

    @field_list(KEPT_FOR_SECOND_PASS)
    bit<1>  second_pass;
    bool    from_switch;   // From the controller, or on its second pass.
    sizes_t sizes;
    bit<32> frame_length;  // Without the controller's header, and without padding once that is cut.
    bit<32> slack_length;
    bit<16> zero;          // Never written: what a sum that includes its own checksum comes to.
}
