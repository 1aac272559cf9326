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

header gre_checksum_h {
    bit<16> value;
    bit<16> reserved;
}

header gre_word_h {
    bit<32> value;
}

const bit<8> PROTO_HOP_BY_HOP   = 0;
const bit<8> PROTO_ICMP         = 1;
const bit<8> PROTO_ROUTING      = 43;
const bit<8> PROTO_FRAGMENT     = 44;
const bit<8> PROTO_ESP          = 50;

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
    snap_h  snap;           \
    pppoe_h pppoe;
#define TARGET_IPV6_HEADERS more_options_h more_options;
#define TARGET_GRE_HEADERS       \
    gre_checksum_h gre_checksum; \
    gre_word_h     gre_key;      \
    gre_word_h     gre_sequence;
#define TARGET_ADDED_HEADERS TARGET_GRE_HEADERS mpls_h alert;

// What a punt must bring back to take the same way again. `member` is 1 more than the bucket of a
// group, `space` is that of the top label, and `alerted` says that a router alert has been seen.
// `secured` says that the controller has decrypted the packet, or encrypted it; `handed_back`, that
// it did so just now.
#define TARGET_OUT_FIELDS            \
    @id(21) bit<16> member;          \
    @id(22) space_t space;           \
    @id(23) @padding bit<5> pad_out; \
    @id(28) bit<1> secured;          \
    @id(29) bit<1> handed_back;      \
    @id(24) bit<1> alerted;

#define TARGET_PUNT_FIELDS          \
    TARGET_OUT_FIELDS               \
    @id(25) @padding bit<7> pad_in; \
    @id(26) bit<1> opaque;          \
    @id(27) next_hop_t next_hop;

// One of the labels that are looked up.
struct looked_up_t {
    bit<20> label;
    bit<3>  tc;
    bit<1>  bottom;
    bit<8>  depth;
    bit<3>  tc_beneath;
}

#define TARGET_INGRESS_FIELDS \
    looked_up_t looked_up0;   \
    looked_up_t looked_up1;   \
    looked_up_t looked_up2;

#define LOOKED_UP(index) meta.looked_up##index
#define DEPTH(index) LOOKED_UP(index).depth
#define CLASS_BENEATH(index) LOOKED_UP(index).tc_beneath
#define SPACE_KEY meta.space: exact @name("space");

// `gre` is, from the top: 1 for ethertype 0x8848, 1 if there is a key, and the key. `ppp_bad` says
// that PPPoE's length disagrees with the packet's.
#define TARGET_PARSED_FIELDS \
    bit<34> gre;             \
    bool    ppp_bad;
#define GRE_KEY meta.parsed.gre: exact @name("gre");

#define OTHER_LINK other_link
#define OTHER_GRE other_gre
#define LONG_IPV6_OPTIONS long_ipv6_options
#define MORE_STATES "options/states.p4"
