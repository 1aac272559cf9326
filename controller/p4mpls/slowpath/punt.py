"""What goes into the slow path, and what comes out."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from p4mpls.codes import Origin, Reason
from p4mpls.tables import Entries, Key


@dataclass(frozen=True, slots=True)
class Punt:
    """A frame as it arrived, with `packet_in_h` of p4src/v1model/controller_headers.p4."""

    frame: bytes
    reason: Reason
    origin: Origin = Origin.WIRE
    port: int = 0
    vrf: int = 0
    tunnel_in: int = 0
    tunnel_out: int = 0
    neighbor: int = 0
    room: int = 0
    pops: int = 0
    switched: bool = False
    next_hop: int = 0
    member: int = 0
    space: int = 0
    alerted: bool = False
    opaque: bool = False
    secured: bool = False
    # From a target whose `frame` is only good for quoting: what to forward in its place.
    stripped: "Punt | None" = None
    clamped: bool = False
    # The VRF in which the frame came, before any tunnel or label led elsewhere.
    underlay: int = 0
    # The recursive next hop, if `next_hop` is that of the route beneath one.
    recursive: int = 0

    def resume(self, frame: bytes | None = None) -> "PacketOut":
        """The frame, or one like it, starts again as it first came. So its TTL drops only once."""
        # An unwrapped packet came in its underlay, wherever its labels then led.
        vrf = self.underlay if self.origin == Origin.UNWRAPPED else self.vrf
        way = self.port, vrf, self.member, self.space, self.alerted, self.secured
        return PacketOut(frame or self.frame, self.origin, *way, clamped=self.clamped)


@dataclass(frozen=True, slots=True)
class PacketOut:
    """A frame, with `packet_out_h` of p4src/v1model/controller_headers.p4."""

    frame: bytes
    origin: Origin
    port: int = 0
    vrf: int = 0
    member: int = 0
    space: int = 0
    alerted: bool = False
    secured: bool = False
    whole: bool = False
    handed_back: bool = False
    clamped: bool = False


@dataclass(slots=True)
class Effects:
    """The tables change first, and then the packets are sent."""

    packets: list[PacketOut] = field(default_factory=list)
    put: Entries = field(default_factory=dict)
    remove: list[Key] = field(default_factory=list)
    # For the log, each with its level.
    news: list[tuple[int, str]] = field(default_factory=list)
    # Learned entries that must be gone before the configured ones that need their room come.
    evicted: list[Key] = field(default_factory=list)

    def change(self, put: Entries, remove: Iterable[Key] = ()) -> None:
        """This outweighs the changes before it."""
        for key in remove:
            self.put.pop(key, None)
            self.remove.append(key)
        self.put |= put


class Drop(Exception):
    """The packet goes no further, and is counted under `reason`."""

    def __init__(self, reason: str | Reason) -> None:
        self.reason = reason.text if isinstance(reason, Reason) else reason
