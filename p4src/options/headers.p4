// The headers and fields that the optional controls add to the shared ones.

// RFC 1042: a length, and then LLC and SNAP headers that end in an ethertype.
header snap_h {
    bit<16> length;
    bit<48> llc;
}

// RFC 2516 4: a session's ethertype and header. PPP's protocol follows, in the ethertype's place.
header pppoe_h {
    bit<32> start;
    bit<16> session;
    bit<16> length;
}

// The rest of a destination options header that is longer than 8 bytes.
header more_options_h {
    varbit<(255 * 64)> data;
}

// An IPv6 extension header of any length.
header extension_h {
    bit<8> next_header;
    bit<8> length;
    varbit<(2046 * 8)> data;
}

// What follows the ports in a TCP header that has options, up to the end of the first four bytes of
// those. It is read only for a SYN.
header syn_h {
    bit<96> start;     // The sequence and acknowledgment numbers, offset, flags and window.
    bit<16> checksum;
    bit<16> urgent;
    bit<16> option;    // Kind and length.
    bit<16> mss;
}

header gre_checksum_h {
    bit<16> value;
    bit<16> reserved;
}

header gre_word_h {
    bit<32> value;
}

// The first 12 bytes under the labels, if those do not look like IP.
header not_ip_h {
    bit<32> start;
    bit<64> rest;
}

header word_h {
    bit<32> value;
}

// What is left of a header that looked like IP, once its first 12 bytes are MAC addresses.
header rest_of_ipv4_h {
    bit<32> first;
    bit<32> second;
}

header rest_of_ipv6_h {
    bit<96>  first;
    bit<128> second;
}

const bit<8> PROTO_HOP_BY_HOP   = 0;
const bit<8> PROTO_ICMP         = 1;
const bit<8> PROTO_ROUTING      = 43;
const bit<8> PROTO_FRAGMENT     = 44;
const bit<8> PROTO_ESP          = 50;

const bit<16> ETHERTYPE_SERVICE_TAG     = 0x88A8;
const bit<16> ETHERTYPE_PPPOE_DISCOVERY = 0x8863;
const bit<16> ETHERTYPE_PPPOE_SESSION   = 0x8864;
const bit<32> PPPOE_START = 0x88641100;

const bit<16> PPP_IPV4 = 0x0021;
const bit<16> PPP_IPV6 = 0x0057;
const bit<16> PPP_MPLS = 0x0281;

const bit<16> UDP_PORT_DTLS = 6636;

const bit<16> GRE_CHECKSUM = 0x8000;
const bit<16> GRE_KEYED    = 0x2000;
const bit<16> GRE_SEQUENCE = 0x1000;

#define TARGET_LINK_HEADERS \
    vlan_h  inner_vlan;     \
    snap_h  snap;           \
    pppoe_h pppoe;
#define TARGET_HOP_BY_HOP extension_h hop_by_hop;
#define TARGET_IPV6_HEADERS more_options_h more_options;
#define TARGET_GRE_HEADERS       \
    gre_checksum_h gre_checksum; \
    gre_word_h     gre_key;      \
    gre_word_h     gre_sequence;
#define TARGET_ADDED_HEADERS TARGET_GRE_HEADERS mpls_h alert;
#define TARGET_ADDED_LABELS \
    mpls_h label5;          \
    mpls_h label6;          \
    mpls_h label7;          \
    mpls_h label8;          \
    CUSTOMER_HEADERS

// Beneath a pseudowire's labels. v1model/pseudowires.p4 fills them in.
#define CUSTOMER_HEADERS         \
    mpls_h         flow_label;   \
    word_h         control_word; \
    ethernet_h     ethernet;     \
    vlan_h         vlan;         \
    vlan_h         inner_vlan;   \
    snap_h         snap;         \
    pppoe_h        pppoe;        \
    ethertype_h    ethertype;    \
    rest_of_ipv4_h rest_of_ipv4; \
    rest_of_ipv6_h rest_of_ipv6;

// On the way to a SYN: two IPv6 extension headers, and ports, that FrameParser did not read.
#define SYN_HEADERS         \
    extension_h extension1; \
    extension_h extension2; \
    ports_h     late_ports; \
    syn_h       syn;

#define MORE_PUSH_ACTIONS "../options/push_actions.p4"
#define MORE_PUSHES push5; push6; push7; push8;
#define MAX_PUSH 8
#define MORE_ROUTE_ACTIONS "../options/route_actions.p4"
#define MORE_ROUTES look_in;
#define MORE_HEAD_ACTIONS "../options/head_actions.p4"
#define MORE_HEADS set_udp_head;
#define TARGET_HEAD_FIELDS bit<16> udp_port;

// One of the labels that are looked up.
struct looked_up_t {
    bit<20> label;
    bit<3>  tc;
    bit<1>  bottom;
    bit<8>  depth;
    bit<3>  tc_beneath;
}

// `looks_again` says that the route was a `lookup`, and `lookups` counts those.
#define TARGET_FIRST_HEADERS service_h service;

#define TARGET_INGRESS_FIELDS \
    bool        looks_again;  \
    vrf_t       lookup_vrf;   \
    bit<8>      lookups;      \
    space_t     second_space; \
    label_t     second_label; \
    space_t     last_space;   \
    looked_up_t looked_up0;   \
    looked_up_t looked_up1;   \
    looked_up_t looked_up2;

#define LOOKED_UP(index) meta.looked_up##index
#define DEPTH(index) LOOKED_UP(index).depth
#define CLASS_BENEATH(index) LOOKED_UP(index).tc_beneath
// For secured.p4, which must know each label that was looked up.
#define NOTE_SECOND_LOOKUP meta.second_space = meta.space; meta.second_label = LOOKED_UP(1).label;
#define NOTE_LAST_LOOKUP meta.last_space = meta.space;
#define SPACE_KEY meta.space: exact @name("space");

// `gre` tells apart the tunnels of one type and pair of addresses. For GRE it is, from the top: 1 for
// bare IP, 1 for ethertype 0x8848, 1 if there is a key, and the key. For UDP it is the destination
// port, unless that is 6635. `vlans` is the inner tag's id, or 0, and then the outer or only tag's.
// `ppp_bad` says that PPPoE's length disagrees with the packet's. `other_port` is given to the
// parser: whatever its UDP port, the packet has labels.
#define TARGET_PARSED_FIELDS \
    bit<35> gre;             \
    bit<24> vlans;           \
    bool    ppp_bad;         \
    bool    other_port;
#define GRE_KEY meta.parsed.gre: exact @name("gre");
#define UNDERLAY_KEY to.vrf: exact @name("underlay");
#define MAY_BE_UNDERLAY(vrf) true
#define VLAN_KEY meta.parsed.vlans

#define OTHER_TAGS ETHERTYPE_SERVICE_TAG: service_tag;
#define AFTER_TAG after_tag
#define OTHER_IPV6 other_ipv6
#define OTHER_UDP other_udp
#define OTHER_LINK other_link
#define OTHER_GRE other_gre
#define LONG_IPV6_OPTIONS long_ipv6_options
#define MORE_STATES "options/states.p4"
