// Annotations for the whole program, which say how to place fields in the chip's registers.

// The shared controls rely on every field starting as 0.
@pa_auto_init_metadata

// The bridge header ties most other headers together. Left to itself, the compiler gives up before
// it finds a way to cut them all into containers.
#define SIZE(gress, field, ...) @pa_container_size(gress, #field, __VA_ARGS__)

#define BRIDGE(gress, h)                \
    SIZE(gress, h.none, 8)              \
    SIZE(gress, h.to_origin, 8)         \
    SIZE(gress, h.to_in_port, 16)       \
    SIZE(gress, h.to_vrf, 16)           \
    SIZE(gress, h.to_tunnel_in, 16)     \
    SIZE(gress, h.to_payload, 16)       \
    SIZE(gress, h.to_flow, 32)          \
    SIZE(gress, h.to_pops, 8)           \
    SIZE(gress, h.to_next_hop, 16)      \
    SIZE(gress, h.to_label_bytes, 16)   \
    SIZE(gress, h.to_lsp_mtu, 16)       \
    SIZE(gress, h.to_tunnel, 16)        \
    SIZE(gress, h.to_neighbor, 16)      \
    SIZE(gress, h.to_out_interface, 16) \
    SIZE(gress, h.to_tc, 8)             \
    SIZE(gress, h.to_ttl, 8)            \
    SIZE(gress, h.to_exposed_tc, 8)     \
    SIZE(gress, h.to_dscp, 16)          \
    SIZE(gress, h.to_dont_fragment, 8)  \
    SIZE(gress, h.to_switched, 8)       \
    SIZE(gress, h.to_encap, 8)          \
    SIZE(gress, h.to_ip_ttl, 8)         \
    SIZE(gress, h.to_ip_ecn, 16)        \
    SIZE(gress, h.consumed, 16)         \
    SIZE(gress, h.least_length, 16)

BRIDGE("ingress", meta.bridge)
BRIDGE("egress", hdr.bridge)

// It is a key even where there is no tag, and must then be 0.
@pa_no_overlay("ingress", "hdr.vlan.id")

// The parser writes this to one container, and the compiler would split it.
SIZE("ingress", ig_intr_md_from_prsr.parser_err, 16)

#if __TARGET_TOFINO__ != 1
// Tofino 2 has fewer 8-bit containers that can compute, and the compiler spends them first. The
// colours are local variables, under the names that it gives them.
SIZE("ingress", hdr.mpls[4].label, 32)
SIZE("ingress", hdr.packet_in.room, 16)
SIZE("ingress", color_0, 16)
SIZE("egress", color_1, 16)
SIZE("egress", rate_color_0, 16)
SIZE("egress", hdr.added.udp.checksum, 16)
SIZE("egress", hdr.added.ipv4.checksum, 16)
SIZE("egress", hdr.added.ipv4.offset, 16)
SIZE("egress", hdr.added.ipv6.src, 32, 32, 32, 32)
SIZE("egress", hdr.added.ipv6.dst, 32, 32, 32, 32)

// The mirror header is made of the bridge header's containers, padding included.
@do_not_use_clot("egress", "hdr.bridge.to_pad0")
@do_not_use_clot("egress", "hdr.bridge.to_pad1")
@do_not_use_clot("egress", "hdr.bridge.to_pad7")
@do_not_use_clot("egress", "hdr.bridge.to_pad8")
@do_not_use_clot("egress", "hdr.bridge.to_pad9")
#endif
