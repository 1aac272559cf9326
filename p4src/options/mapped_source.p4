// RFC 4798 2: a label switch with no IPv6 address sends its errors from an IPv4-mapped one, and they
// must reach their host. This comes after IpCheck, to which all of ::/16 is martian.

#define MAPPED_REPORT(ip)                            \
    (ip.isValid() && ip.src[127:32] == 0xFFFF        \
     && (ip.next_header == PROTO_ICMPV6 || ip.next_header == PROTO_FRAGMENT))

control AdmitMappedSource(in headers_t hdr, inout ingress_t meta) {
    apply {
        if (meta.opened ? MAPPED_REPORT(hdr.inner_ipv6) : MAPPED_REPORT(hdr.ipv6)) {
            meta.martian_source = false;
        }
    }
}
