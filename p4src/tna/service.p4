// Tofino's side of the service port, which controls/service.p4 describes. The port is in the
// entries of these tables, and not in metadata, since the chip is short of containers.

// Stops the packet, and lets its copy for the CPU, or its mirror image, go on.
const bit<3> DROP_ORIGINAL = 1;

// The parser cannot know which port is the worker's, so it believes any frame that has the
// worker's ethertype. This finds out.
control FindForgery(in port_t came_by, inout packet_out_h request, inout ingress_t meta) {
    @id(120)
    action believe() { }

    @id(121)
    action disbelieve() {
        meta.forged = true;
        request.origin = Origin.WIRE;
    }

    // The old port's entry stays until the new one is written.
    @id(120)
    SHORT_KEY
    table from_worker {
        key = { came_by: exact @name("port"); }
        actions = { believe; @defaultonly disbelieve; }
        const default_action = disbelieve;
        size = 4;
    }

    apply {
        if (meta.marked) {
            from_worker.apply();
        }
    }
}

control RefuseForgery(inout ingress_t meta, inout decision_t to) {
    apply {
        if (meta.forged) {
            meta.fault.frame = Reason.NOT_SERVICE_PORT;
            to.origin = Origin.WIRE;
        }
    }
}

control PuntWay(in Reason reason, inout ingress_intrinsic_metadata_for_deparser_t deparser,
                inout ingress_intrinsic_metadata_for_tm_t queues) {
    @id(122)
    action to_worker(port_t port) {
        queues.ucast_egress_port = port;
    }

    @id(123)
    action to_controller() {
        queues.copy_to_cpu = 1;
        deparser.drop_ctl = DROP_ORIGINAL;
    }

    @id(121)
    SHORT_KEY
    table punt_way {
        key = { reason: exact @name("reason"); }
        actions = { to_worker; @defaultonly to_controller; }
        const default_action = to_controller;
        size = FIRST_DROP;
    }

    apply {
        punt_way.apply();
    }
}

control MirrorWay(in Reason reason, inout MirrorId_t session) {
    @id(124)
    action mirror_to_worker() {
        session = SERVICE_MIRROR_SESSION;
    }

    @id(125)
    action mirror_to_controller() {
        session = CPU_MIRROR_SESSION;
    }

    @id(122)
    SHORT_KEY
    table mirror_way {
        key = { reason: exact @name("reason"); }
        actions = { mirror_to_worker; @defaultonly mirror_to_controller; }
        const default_action = mirror_to_controller;
        size = FIRST_DROP;
    }

    apply {
        mirror_way.apply();
    }
}

// Egress does not read a punt's frame, so its Ethernet header is free to serve as `service_h`.
control MarkForWorker(inout ethernet_h ethernet, inout ethertype_h ethertype) {
    apply {
        ethernet.setValid();
        ethernet.dst = 0;
        ethernet.src = 0;
        ethertype.setValid();
        ethertype.value = ETHERTYPE_SERVICE;
    }
}
