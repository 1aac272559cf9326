// The service port: a cable to a worker, which does the per-packet work that P4 cannot.
//
// A frame on it is `service_h`, then the header of a punt or of a packet-out, and then the frame
// itself. The worker is trusted as the controller is, so a target must drop a frame that has
// ETHERTYPE_SERVICE and came by any other port.

// The punts that go to the worker, where there is one.
#define IS_SERVICE(reason)                                                      \
    (reason == Reason.MAKE_CHECKSUM || reason == Reason.VERIFY_CHECKSUM         \
     || reason == Reason.FRAGMENTATION || reason == Reason.OUTER_FRAGMENTATION  \
     || reason == Reason.REASSEMBLY || reason == Reason.ENCRYPTION              \
     || reason == Reason.DECRYPTION)

// Copies that egress makes for the worker.
#define SERVICE_SESSION 2

control ServicePort(inout bit<1> has_service, inout port_t service) {
    @id(80)
    action set_service_port(bit<1> present, port_t port) {
        has_service = present;
        service = port;
    }

    // It has no key: the controller sets its default entry.
    @id(50)
    table service_port {
        actions = { @defaultonly set_service_port; }
        default_action = set_service_port(0, 0);
        size = 1;
    }

    apply {
        service_port.apply();
    }
}

control MarkForService(inout service_h mark) {
    apply {
        mark = { 0, 0, ETHERTYPE_SERVICE };
    }
}
