"""ICMP errors from inside a tunnel: what they teach, and which are passed on (RFC 2003 4)."""

from enum import Enum, auto

from p4mpls.check.black_holes import LEAST_IPV6_MTU
from p4mpls.entries.plan import Plan
from p4mpls.model.network import Tunnel
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.p4runtime.codes import Reason
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath.addresses import is_echo_address
from p4mpls.slowpath.ends import Ends, could_be_of
from p4mpls.slowpath.icmp import Error, Errors
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.soft_state import CONGESTED, TTL_EXCEEDED, SoftState

# RFC 1191 7.1, down to the least that is believed.
_PLATEAUS = (32000, 17914, 8166, 4352, 2002, 1492, 1006, 508)
_LEAST_QUOTE = 8


class News(Enum):
    """What an ICMP error says of a tunnel's path."""

    NO_NETWORK = auto()
    NO_HOST = auto()
    NO_PORT = auto()
    TOO_BIG = auto()
    TTL_EXCEEDED = auto()
    REASSEMBLY_FAILED = auto()
    CONGESTION = auto()
    BAD_FIELD = auto()
    NOTHING = auto()


# By IP version, type and code. None stands for all other codes.
_NEWS: dict[tuple[int, int, int | None], News] = {
    (4, 3, None): News.NO_NETWORK,
    **{(4, 3, code): News.NO_HOST for code in (1, 7, 10, 12)},
    (4, 3, 3): News.NO_PORT,
    (4, 3, 4): News.TOO_BIG,
    (4, 3, 5): News.NOTHING,
    (4, 4, None): News.CONGESTION,
    (4, 5, None): News.NOTHING,
    (4, 11, 0): News.TTL_EXCEEDED,
    (4, 11, None): News.REASSEMBLY_FAILED,
    (4, 12, 0): News.BAD_FIELD,
    (4, 12, None): News.NOTHING,
    (6, 1, None): News.NO_NETWORK,
    (6, 1, 3): News.NO_HOST,
    (6, 1, 4): News.NO_PORT,
    (6, 2, None): News.TOO_BIG,
    (6, 3, 0): News.TTL_EXCEEDED,
    (6, 3, None): News.REASSEMBLY_FAILED,
    (6, 4, 0): News.BAD_FIELD,
    (6, 4, 1): News.NO_NETWORK,  # An unknown next header is IPv6's Protocol Unreachable.
    (6, 4, None): News.NOTHING,
}
_RELAYED_AS = {
    News.NO_NETWORK: Error.NO_ROUTE,
    News.NO_HOST: Error.HOST_UNREACHABLE,
    News.TTL_EXCEEDED: Error.HOST_UNREACHABLE,
    News.REASSEMBLY_FAILED: Error.HOST_UNREACHABLE,
}
# Where the fields that a head may copy outward lie, in IPv4 and in IPv6.
_CLASS, _TTL, _FLAGS = {4: 1, 6: 0}, {4: 8, 6: 7}, 6


def news_in(packet: Datagram) -> News | None:
    """None if the packet is no ICMP error."""
    if not packet.is_icmp or len(packet.payload) < 8:
        return None
    kind = packet.version, packet.payload[0]
    return _NEWS.get((*kind, packet.payload[1])) or _NEWS.get((*kind, None))


class TunnelErrors:
    """Takes the ICMP errors that quote a tunnel's packet: learns from them, and relays some."""

    def __init__(self, plan: Plan, ends: Ends, state: SoftState, errors: Errors) -> None:
        self._plan, self._ends, self._state, self._errors = plan, ends, state, errors

    def hear(self, packet: Datagram, news: News, now: float, vrf: str = DEFAULT_VRF) -> Effects:
        """The packet came to one of the switch's addresses in a VRF that is an underlay."""
        if not packet.payload_sum_ok:
            raise Drop(Reason.MALFORMED)
        outer = packets.read_ip(_quote(packet), quoted=True)
        if outer is None or outer.src != packet.dst or len(outer.payload) < _least(outer):
            raise Drop("unknown_error")
        tunnels = {
            name: tunnel
            for name, tunnel in self._ends.within(vrf).between(outer.src, outer.dst).items()
            if tunnel.destination and (outer.later_fragment or could_be_of(tunnel, outer))
        }
        if not tunnels:
            raise Drop("unknown_error")
        effects, word = Effects(), int.from_bytes(packet.payload[4:8])
        for name, tunnel in tunnels.items():
            self._learn(name, tunnel, news, word, outer, now, effects)
        if len(tunnels) == 1 and not outer.later_fragment and not tunnel.security:
            self._relay(name, tunnel, news, word, outer, now, effects)
        return effects

    def _learn(
        self,
        name: str,
        tunnel: Tunnel,
        news: News,
        word: int,
        outer: Datagram,
        now: float,
        effects: Effects,
    ) -> None:
        error = _RELAYED_AS.get(news, Error.HOST_UNREACHABLE)
        if news is News.TOO_BIG:
            self._state.lower_mtu(name, _reported_mtu(word, outer), now, effects)
        elif news is News.CONGESTION:
            self._state.note(name, CONGESTED, now)
        elif news is News.TTL_EXCEEDED:
            self._state.note(name, TTL_EXCEEDED, now)
        # An inherited TTL that runs out is one sender's affair: it may be a traceroute.
        if not tunnel.has_group and (
            news in (News.NO_NETWORK, News.NO_HOST)
            or (news is News.NO_PORT and tunnel.type == "mpls-udp")
            or (news is News.TTL_EXCEEDED and tunnel.ttl != "inherit")
        ):
            self._state.out_of_reach(name, error, now, effects)

    def _relay(
        self,
        name: str,
        tunnel: Tunnel,
        news: News,
        word: int,
        outer: Datagram,
        now: float,
        effects: Effects,
    ) -> None:
        carried, labels, vrf = outer.payload[frames.shim_bytes(outer) :], b"", tunnel.vrf
        if frames.carries_labels(outer):
            labels, carried = frames.split_labels(carried)
            vrfs = self._plan.routing.vrfs_pushing(name, frames.label_values(labels))
            if len(vrfs) != 1:
                return
            (vrf,) = vrfs
        inner = packets.read_ip(carried, quoted=True)
        if inner is None or len(inner.payload) < _least(inner):
            return
        if is_echo_address(inner.dst):  # It is a probe, whose source is not in that VRF.
            return

        error, detail = _RELAYED_AS.get(news), 0
        if news is News.TOO_BIG:
            mtu = self._plan.routing.tunnel_mtu(name, self._state.path_mtus) - len(labels)
            fragments_cure = tunnel.fragments == "outer" and inner.version == 6
            error, detail = Error.TOO_BIG, max(mtu, LEAST_IPV6_MTU * fragments_cure)
        elif news is News.BAD_FIELD:
            at = _inner_pointer(tunnel, word >> 24 if outer.version == 4 else word, outer, inner)
            if at is not None and at < 256:
                error, detail = Error.PARAMETER_PROBLEM, at << 24 if inner.version == 4 else at
        if error:
            effects.packets += self._errors.relay(error, inner, vrf, now, detail)


def _quote(error: Datagram) -> bytes:
    """RFC 4884 4: a length that is not 0 says where an extension follows the quote."""
    body, length = error.payload, 0
    if error.version == 4 and body[0] in (3, 11, 12):
        length = 4 * body[5]
    elif error.version == 6 and body[0] in (1, 3):
        length = 8 * body[4]
    return body[8 : 8 + length] if length else body[8:]


def _claimed_length(packet: Datagram) -> int:
    data = packet.data
    return int.from_bytes(data[2:4]) if packet.version == 4 else 40 + int.from_bytes(data[4:6])


def _least(packet: Datagram) -> int:
    """How much of a packet's payload must be quoted."""
    return min(_LEAST_QUOTE, _claimed_length(packet) - len(packet.header))


def _reported_mtu(word: int, outer: Datagram) -> int:
    """RFC 1191 5: an old router says 0, and then the next plateau is a good guess."""
    mtu = word & 0xFFFF if outer.version == 4 else word
    return mtu or next((size for size in _PLATEAUS if size < _claimed_length(outer)), 0)


def _inner_pointer(tunnel: Tunnel, at: int, outer: Datagram, inner: Datagram) -> int | None:
    """Where the field that a Parameter Problem points at came from, if from the inner packet."""
    start = len(outer.header) + frames.shim_bytes(outer)
    if frames.carries_labels(outer):
        start += len(frames.split_labels(outer.data[start:])[0])
    if at >= start:
        return at - start
    if frames.carries_labels(outer):
        return None
    if at == _CLASS[outer.version] and tunnel.dscp == "inherit":
        return _CLASS[inner.version]
    if at == _TTL[outer.version] and tunnel.ttl == "inherit":
        return _TTL[inner.version]
    copies_flags = outer.version == inner.version == 4 and inner.dont_fragment
    return _FLAGS if at == _FLAGS and copies_flags else None
