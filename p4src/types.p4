// Types and constants that every target shares.
#ifndef P4MPLS_TYPES
#define P4MPLS_TYPES

typedef bit<9>  port_t;
typedef bit<48> mac_t;
typedef bit<20> label_t;

// Ids are chosen by the controller. 0 means "none", except that VRF 0 is `default`, and
// label space 0 is the switch's own.
typedef bit<16> vrf_t;
typedef bit<16> interface_t;
typedef bit<16> tunnel_t;
typedef bit<16> neighbor_t;
typedef bit<16> space_t;
typedef bit<NEXT_HOP_BITS> next_hop_t;

const vrf_t DEFAULT_VRF = 0;

const mac_t GROUP_BIT = 0x010000000000;

const bit<16> ETHERTYPE_IPV4     = 0x0800;
const bit<16> ETHERTYPE_ARP      = 0x0806;
const bit<16> ETHERTYPE_VLAN     = 0x8100;
const bit<16> ETHERTYPE_IPV6     = 0x86DD;
const bit<16> ETHERTYPE_MPLS     = 0x8847;
const bit<16> ETHERTYPE_UPSTREAM = 0x8848;

const bit<8> PROTO_IPV4         = 4;
const bit<8> PROTO_TCP          = 6;
const bit<8> PROTO_UDP          = 17;
const bit<8> PROTO_IPV6         = 41;
const bit<8> PROTO_GRE          = 47;
const bit<8> PROTO_ICMPV6       = 58;
const bit<8> PROTO_IPV6_OPTIONS = 60;
const bit<8> PROTO_SCTP         = 132;
const bit<8> PROTO_MPLS         = 137;

const bit<16> UDP_PORT_MPLS = 6635;

// What a reserved label at the end of the lookups asks for (RFC 3032 2.1).
const bit<2> IPV4_NULL    = 1;
const bit<2> IPV6_NULL    = 2;
const bit<2> ROUTER_ALERT = 3;

const bit<2> ECN_NOT_ECT = 0;
const bit<2> ECN_ECT_1   = 1;
const bit<2> ECN_ECT_0   = 2;
const bit<2> ECN_CE      = 3;

// How many labels the parser reads. The rest of a deeper stack travels as payload.
#define LABELS_PARSED 8

// Where a frame comes from.
enum bit<8> Origin {
    WIRE      = 0,  // A port; or the controller, handing back a frame that it held.
    OWN       = 1,  // The switch made it: forward it, but take nothing from its TTL.
    DIRECT    = 2,  // The controller made the whole frame: send it as it is.
    VERIFIED  = 3,  // As WIRE, and the controller found the tunnel's UDP checksum right.
    UNWRAPPED = 4   // A tunnel's packet that came inside labels or another tunnel, now off.
}

enum bit<8> Encap {
    NONE     = 0,
    MPLS_IP  = 1,
    MPLS_GRE = 2,
    MPLS_UDP = 3,
    IPIP     = 4,
    GRE      = 5   // Only in a next hop. options/gre.p4 makes it IPIP or MPLS_GRE.
}

// Why a packet is not forwarded. The value indexes the drop counters and the punt meters.
enum bit<8> Reason {
    NONE = 0,

    // Below FIRST_DROP the packet goes to the controller, if that reason's meter allows.
    NEIGHBOR_DISCOVERY  = 1,
    FOR_SWITCH          = 2,
    NEIGHBOR_UNRESOLVED = 3,
    TTL_EXPIRED         = 4,
    NO_ROUTE            = 5,
    TOO_BIG             = 6,
    // For a target that cannot sum a payload.
    MAKE_CHECKSUM       = 7,
    VERIFY_CHECKSUM     = 8,
    ROUTER_ALERT        = 9,
    // Too big, and fragments may be the cure.
    FRAGMENTATION       = 10,
    // An encapsulated packet, to be sent in fragments.
    OUTER_FRAGMENTATION = 11,
    // Two kinds of FOR_SWITCH that a flood of pings must not starve.
    REASSEMBLY          = 12,
    ERROR_FOR_SWITCH    = 13,
    // A copy of a packet that is sent into a tunnel whose far end seems out of reach.
    TUNNEL_WARNING      = 14,
    // A secured tunnel's packets: one that is encapsulated, and one that has arrived.
    ENCRYPTION          = 15,
    DECRYPTION          = 16,
    PPP_CONTROL         = 17,
    // A packet of a configured BFD session.
    BFD                 = 18,
    // A SYN whose MSS is not its first option.
    MSS_CLAMP           = 20,
    // Its route says `drop`, and asks for an ICMP error.
    UNREACHABLE         = 21,
    PROHIBITED          = 22,
    // For an address that only MPLS echo requests have; and an unknown label whose TTL has run out.
    LSP_ECHO            = 23,
    EXPIRED_LABEL       = 24,
    // TCP from a BGP peer whose session runs through the ports.
    BGP                 = 26,
    // What a pseudowire's far end says to this switch, and not to the customer.
    ASSOCIATED_CHANNEL  = 27,

    MALFORMED          = 32,
    UNKNOWN_INTERFACE  = 33,
    WRONG_MAC          = 34,
    UNKNOWN_ETHERTYPE  = 35,
    MPLS_DISABLED      = 36,
    BAD_IP_HEADER      = 37,
    UNKNOWN_TUNNEL     = 38,
    BAD_UDP_CHECKSUM   = 39,
    ZERO_UDP_CHECKSUM  = 40,
    ECN_VIOLATION      = 41,
    UNKNOWN_LABEL      = 42,
    TOO_MANY_POPS      = 43,
    NOT_IP             = 44,
    NOT_UNICAST        = 45,
    MARTIAN_ADDRESS    = 46,
    WRONG_PAYLOAD      = 47,
    TUNNEL_UNREACHABLE = 48,
    NOT_PROGRAMMED     = 49,
    BAD_GRE_CHECKSUM   = 50,
    NO_LABEL_SPACE     = 51,
    WRONG_INTERFACE    = 52,
    TUNNEL_LOOP        = 53,
    BOUNDARY           = 54,
    RATE_LIMIT         = 55,
    CLEAR_TEXT         = 56,
    PPP_CLOSED         = 57,
    BLACKHOLE          = 58,
    LOOKUP_LOOP        = 59,
    WRONG_TUNNEL       = 60,
    NOT_SERVICE_PORT   = 61,
    FRAME_TOO_BIG      = 62,
    PSEUDOWIRE_DOWN    = 63
}

#define FIRST_DROP 32
#define REASONS 64

#endif
