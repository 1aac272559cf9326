"""The packets that a switch punts to the controller, and those that the controller sends."""

from dataclasses import dataclass

from p4mpls.p4runtime.codes import Origin, Reason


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
