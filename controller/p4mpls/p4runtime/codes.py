"""The numbers that the pipeline and the controller agree on. p4src/types.p4 explains them."""

from enum import IntEnum


class Origin(IntEnum):
    """Where a packet comes from, which tells the pipeline what is left to do with it."""

    WIRE = 0
    OWN = 1
    DIRECT = 2
    VERIFIED = 3
    UNWRAPPED = 4


class Encap(IntEnum):
    """A tunnel's encapsulation."""

    NONE = 0
    MPLS_IP = 1
    MPLS_GRE = 2
    MPLS_UDP = 3
    IPIP = 4
    GRE = 5


class Reason(IntEnum):
    """Why a packet is punted or dropped."""

    NONE = 0

    NEIGHBOR_DISCOVERY = 1
    FOR_SWITCH = 2
    NEIGHBOR_UNRESOLVED = 3
    TTL_EXPIRED = 4
    NO_ROUTE = 5
    TOO_BIG = 6
    MAKE_CHECKSUM = 7
    VERIFY_CHECKSUM = 8
    ROUTER_ALERT = 9
    FRAGMENTATION = 10
    OUTER_FRAGMENTATION = 11
    REASSEMBLY = 12
    ERROR_FOR_SWITCH = 13
    TUNNEL_WARNING = 14
    ENCRYPTION = 15
    DECRYPTION = 16
    PPP_CONTROL = 17
    BFD = 18
    MSS_CLAMP = 20
    UNREACHABLE = 21
    PROHIBITED = 22
    LSP_ECHO = 23
    EXPIRED_LABEL = 24
    BGP = 26
    ASSOCIATED_CHANNEL = 27

    MALFORMED = 32
    UNKNOWN_INTERFACE = 33
    WRONG_MAC = 34
    UNKNOWN_ETHERTYPE = 35
    MPLS_DISABLED = 36
    BAD_IP_HEADER = 37
    UNKNOWN_TUNNEL = 38
    BAD_UDP_CHECKSUM = 39
    ZERO_UDP_CHECKSUM = 40
    ECN_VIOLATION = 41
    UNKNOWN_LABEL = 42
    TOO_MANY_POPS = 43
    NOT_IP = 44
    NOT_UNICAST = 45
    MARTIAN_ADDRESS = 46
    WRONG_PAYLOAD = 47
    TUNNEL_UNREACHABLE = 48
    NOT_PROGRAMMED = 49
    BAD_GRE_CHECKSUM = 50
    NO_LABEL_SPACE = 51
    WRONG_INTERFACE = 52
    TUNNEL_LOOP = 53
    BOUNDARY = 54
    RATE_LIMIT = 55
    CLEAR_TEXT = 56
    PPP_CLOSED = 57
    BLACKHOLE = 58
    LOOKUP_LOOP = 59
    WRONG_TUNNEL = 60
    NOT_SERVICE_PORT = 61
    FRAME_TOO_BIG = 62
    PSEUDOWIRE_DOWN = 63

    @property
    def text(self) -> str:
        """The name under which a packet dropped for this reason is reported."""
        return self.name.lower() + "_rate" * (self in PUNTS and self not in _DROPS_ANYWAY)


class Special(IntEnum):
    """What a reserved label asks for."""

    IPV4_NULL = 1
    IPV6_NULL = 2
    ROUTER_ALERT = 3


PUNTS = tuple(reason for reason in Reason if Reason.NONE < reason < Reason.MALFORMED)
# The packet is lost whether or not its punt gets past the meter, and an ICMP error answers it.
ANSWERED = (
    Reason.TTL_EXPIRED,
    Reason.NO_ROUTE,
    Reason.TOO_BIG,
    Reason.UNREACHABLE,
    Reason.PROHIBITED,
)
SECURED = (Reason.ENCRYPTION, Reason.DECRYPTION)
# Those that leave by the service port, if there is one.
SERVICES = (
    *SECURED,
    Reason.MAKE_CHECKSUM,
    Reason.VERIFY_CHECKSUM,
    Reason.FRAGMENTATION,
    Reason.OUTER_FRAGMENTATION,
    Reason.REASSEMBLY,
)
_DROPS_ANYWAY = (*ANSWERED, Reason.NEIGHBOR_UNRESOLVED, Reason.ASSOCIATED_CHANNEL)
