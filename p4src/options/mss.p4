// The TCP MSS clamp (RFC 4459 3.2, RFC 6691).
//
// TCP stacks put the MSS first among a SYN's options, and there the pipeline lowers it. Any other
// SYN with options is punted, with the limit, and the controller hands it back.

const bit<16> MSS_OPTION = 0x0204;
const bit<16> NO_MSS_LIMIT = 0xFFFF;
const bit<16> LEAST_MSS = 64;

// The SYN that the parser found is in the packet that travels on, and not in a tunnel that only
// passes through.
#define SYN_TRAVELS(hdr, meta)                                    \
    (meta.opened ? !meta.parsed.inner_bad && meta.opaque == 0     \
                 : meta.parsed.encap == Encap.NONE)

// `room` is the largest IP packet that the way out takes.
control MssLimit(in ingress_t meta, in decision_t to, in bit<16> room, out bit<16> limit) {
    bool automatic = false;
    tunnel_t tunnel;
    bit<16> fits;

    @id(63)
    action clamp_in(bit<16> mss, bit<1> auto) {
        limit = mss;
        automatic = (bool)auto;
    }

    // Not by interface, since a frame that the controller has decrypted or reassembled has none.
    @id(42)
    table mss_in {
        key = {
            to.in_port: exact @name("port");
            VLAN_KEY: exact @name("vlan");
        }
        actions = { clamp_in; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES;
    }

    @id(64)
    action clamp_out(bit<16> mss, bit<1> auto) {
        limit = limit - (limit |-| mss);
        automatic = automatic || (bool)auto;
    }

    // A tunnel whose packets take a second pass has no interface yet, and so an entry of its own.
    @id(43)
    table mss_out {
        key = {
            to.out_interface: exact @name("interface");
            tunnel: exact @name("tunnel");
        }
        actions = { clamp_out; @defaultonly NoAction; }
        const default_action = NoAction;
        size = INTERFACES + TUNNELS;
    }

    apply {
        limit = NO_MSS_LIMIT;
        tunnel = to.neighbor == 0 ? to.tunnel : 0;
        mss_in.apply();
        mss_out.apply();
        if (automatic) {
            // RFC 6691 2: only the fixed IP and TCP headers count.
            fits = room |-| (meta.ipv4 ? 16w40 : 60);
            fits = fits < LEAST_MSS ? LEAST_MSS : fits;
            limit = fits < limit ? fits : limit;
        }
    }
}

// RFC 1624 3. The sum of the packet's words stays the same, and so does any checksum around it.
control LowerMss(inout syn_h syn, in bit<16> limit) {
    bit<32> sum;

    apply {
        if (syn.mss > limit) {
            sum = (bit<32>)(~syn.checksum) + (bit<32>)(~syn.mss) + (bit<32>)limit;
            sum = (sum & 0xFFFF) + (sum >> 16);
            syn.checksum = ~(bit<16>)(sum + (sum >> 16));
            syn.mss = limit;
        }
    }
}
