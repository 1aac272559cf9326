// Multicast frames, in and out (RFC 5332 4 and 8, RFC 1112 6.4, RFC 2464 7).

#define IPV4_GROUP(address) (address[31:28] == 0xE)
#define IPV6_GROUP(address) (address[127:120] == 0xFF)

// RFC 5771 4 and RFC 4291 2.7: no router forwards these.
#define ON_ONE_LINK(meta) (meta.ipv4 ? meta.dst_v4[31:8] == 0xE00000 : meta.dst_v6[115:112] <= 2)

const bit<8> PROTO_IGMP = 2;
const bit<128> ALL_NODES = 0xFF020000000000000000000000000001;
const bit<128> ALL_ROUTERS = 0xFF020000000000000000000000000002;

// IGMP and MLD never leave their link (RFC 3376 4, RFC 3810 5). MLD has a hop-by-hop header, and a
// source that no routed packet can have.
#define IS_IGMP(ip) (ip.isValid() && ip.protocol == PROTO_IGMP && ip.ttl == 1)
#define IS_MLD(ip)                                      \
    (ip.isValid() && ip.next_header == PROTO_HOP_BY_HOP \
     && (ip.src[127:112] == 0xFE80 || ip.src[127:112] == 0))

// A ping may come in fragments, or after other headers.
#define MAY_PING_THE_LINK(ip)                                                \
    (ip.isValid() && (ip.dst == ALL_NODES || ip.dst == ALL_ROUTERS)          \
     && (ip.next_header == PROTO_ICMPV6 || ip.next_header == PROTO_FRAGMENT \
         || ip.next_header == PROTO_HOP_BY_HOP || ip.next_header == PROTO_IPV6_OPTIONS))

// Admit has refused every group frame. This lets in those that hold labels or IP multicast, and
// punts those that the switch itself listens for.
control AdmitGroupFrame(in headers_t hdr, inout ingress_t meta) {
    bool upstream;

    apply {
        upstream = hdr.ethertype.value == ETHERTYPE_UPSTREAM;
        if (hdr.ethernet.dst[47:20] == 0x01005E8
            && (upstream || hdr.ethertype.value == ETHERTYPE_MPLS)) {
            if (!meta.mpls_enabled) {
                meta.fault.frame = Reason.MPLS_DISABLED;
            } else if (upstream && meta.link_space == 0) {
                meta.fault.frame = Reason.NO_LABEL_SPACE;
            } else if (!meta.parsed.stack_read) {
                meta.fault.frame = Reason.MALFORMED;
            } else {
                meta.fault.frame = Reason.NONE;
                meta.space = upstream ? meta.link_space : 0;
            }
        } else if ((hdr.ipv4.isValid() && IPV4_GROUP(hdr.ipv4.dst)
                    && hdr.ethernet.dst[47:23] == 0x01005E << 1)
                   || (hdr.ipv6.isValid() && IPV6_GROUP(hdr.ipv6.dst)
                       && hdr.ethernet.dst[47:32] == 0x3333)) {
            if (IS_IGMP(hdr.ipv4) || IS_MLD(hdr.ipv6)) {
                meta.fault.frame = Reason.NEIGHBOR_DISCOVERY;
            } else if (MAY_PING_THE_LINK(hdr.ipv6)) {
                meta.fault.frame = Reason.FOR_SWITCH;
            } else {
                meta.fault.frame = Reason.NONE;
                meta.own_mac = true;
            }
        }
    }
}

// A copy of an IP multicast packet never goes back by the interface or the tunnel that it came by.
#define GOES_BACK(meta, to)                                                       \
    (to.switched == 0 && (to.tunnel != 0 ? to.tunnel == to.tunnel_in              \
                          : !meta.opened && to.out_interface == meta.in_interface))

// Only labels and IP multicast have a group address.
#define FITS_GROUP_FRAME(meta, to)         \
    (to.label_bytes != 0 || to.bottom == 0 \
     || (meta.ipv4 ? IPV4_GROUP(meta.dst_v4) : IPV6_GROUP(meta.dst_v6)))

// The address comes from the second label that leaves, or the only one; or from the IP group.
control AddressGroupFrame(inout headers_t hdr, in ingress_t meta, in options_t option) {
    label_t label = 0;
    bit<2> seen = 0;

#define COUNT(entry)                   \
    if (seen < 2 && entry.isValid()) { \
        label = entry.label;           \
        seen = seen + 1;               \
    }

    apply {
        if (hdr.ethertype.value == ETHERTYPE_IPV4) {
            hdr.ethernet.dst = 24w0x01005E ++ 1w0 ++ meta.dst_v4[22:0];
        } else if (hdr.ethertype.value == ETHERTYPE_IPV6) {
            hdr.ethernet.dst = 16w0x3333 ++ meta.dst_v6[31:0];
        } else {
            COUNT(hdr.added.alert) COUNT(hdr.added.label1) COUNT(hdr.added.label2)
            COUNT(hdr.mpls[1]) COUNT(hdr.mpls[2]) COUNT(hdr.mpls[3]) COUNT(hdr.mpls[4])
            COUNT(hdr.mpls[5]) COUNT(hdr.mpls[6]) COUNT(hdr.mpls[7])
            hdr.ethernet.dst = 28w0x01005E8 ++ label;
            if (option.upstream) {
                hdr.ethertype.value = ETHERTYPE_UPSTREAM;
            }
        }
    }
}
