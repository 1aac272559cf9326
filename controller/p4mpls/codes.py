"""The numbers that the pipeline and the controller agree on. p4src/types.p4 explains them."""

from enum import IntEnum


class Origin(IntEnum):
    WIRE = 0
    OWN = 1
    DIRECT = 2
    VERIFIED = 3


class Encap(IntEnum):
    NONE = 0
    MPLS_IP = 1
    MPLS_GRE = 2
    MPLS_UDP = 3
    IPIP = 4


class Reason(IntEnum):
    NONE = 0

    NEIGHBOR_DISCOVERY = 1
    FOR_SWITCH = 2
    NEIGHBOR_UNRESOLVED = 3
    TTL_EXPIRED = 4
    NO_ROUTE = 5
    TOO_BIG = 6
    MAKE_CHECKSUM = 7
    VERIFY_CHECKSUM = 8

    MALFORMED = 16
    UNKNOWN_INTERFACE = 17
    WRONG_MAC = 18
    UNKNOWN_ETHERTYPE = 19
    MPLS_DISABLED = 20
    BAD_IP_HEADER = 21
    UNKNOWN_TUNNEL = 22
    BAD_UDP_CHECKSUM = 23
    ZERO_UDP_CHECKSUM = 24
    ECN_VIOLATION = 25
    UNKNOWN_LABEL = 26
    TOO_MANY_POPS = 27
    NOT_IP = 28
    NOT_UNICAST = 29
    MARTIAN_ADDRESS = 30
    WRONG_PAYLOAD = 31
    TUNNEL_UNREACHABLE = 32
    NOT_PROGRAMMED = 33

    @property
    def text(self) -> str:
        """The name under which a packet dropped for this reason is reported."""
        return self.name.lower() + "_rate" * (self in _DROPPED_ONLY_BY_METERS)


_DROPPED_ONLY_BY_METERS = (
    Reason.NEIGHBOR_DISCOVERY,
    Reason.FOR_SWITCH,
    Reason.MAKE_CHECKSUM,
    Reason.VERIFY_CHECKSUM,
)
