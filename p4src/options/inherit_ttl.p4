// Copies the TTL between the top label and a tunnel's outer header (RFC 4023 5.2).

control TtlOutward(inout added_t added, in decision_t to) {
    apply {
        added.ipv4.ttl = to.ttl;
        added.ipv6.hop_limit = to.ttl;
    }
}

// RFC 2003 3.1 leaves an inner IP header's TTL alone, so this is for labels only.
control TtlInward(in headers_t hdr, inout ingress_t meta) {
    bit<8> ttl;

    apply {
        ttl = hdr.ipv4.isValid() ? hdr.ipv4.ttl : hdr.ipv6.hop_limit;
        meta.in_ttl = ttl < meta.in_ttl ? ttl : meta.in_ttl;
    }
}
