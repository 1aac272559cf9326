"""What a speaker is told: its peers, its policy, and the routes to announce."""

import os
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any, NamedTuple

from p4mpls.errors import P4mplsError
from p4mpls.model.bgp import BGP_PORT, FAMILIES, BgpPeer, Password
from p4mpls.model.source import Unreadable, decode
from p4mpls.protocols.bgp.api import family, message, packed
from p4mpls.protocols.bgp.attributes import Attributes, written, written_rd
from p4mpls.protocols.bgp.exporting import Announcement
from p4mpls.protocols.bgp.received import Nlri
from p4mpls.rib.bgp_source import router_id
from p4mpls.rib.rib import Rib

CONNECT_RETRY_SECONDS = 5
DEFERRAL_SECONDS = 1
_LONGEST_PASSWORD = 80
# A route is kept from a peer by a large community of this reserved AS, which never leaves.
_MARK = 2**32 - 1
_NO_LISTENER = -1
_ACCEPT, _REJECT = 1, 2
_IMPORT, _EXPORT = 1, 2
_PEER_SET, _MARK_SET = 1, 6
_OWN_ROUTE = 3
_REMOVE = 1


class Identity(NamedTuple):
    """What a speaker cannot change without starting again."""

    asn: int
    router_id: str
    port: int
    addresses: tuple[str, ...]


class Session(NamedTuple):
    """One peer as a speaker needs it."""

    peer: BgpPeer
    restart_time: int
    # For each family of another IP version than the session's, the next hop to announce.
    next_hops: tuple[tuple[str, str], ...]
    # Why it is known to be out of reach.
    cut: str | None


def identity_of(rib: Rib, vrf: str | None) -> Identity:
    """A speaker in a VRF has a network to itself, and listens on all of that."""
    bgp = rib.switch.bgp
    assert bgp is not None
    own = bgp.asn, str(router_id(rib.switch))
    if vrf is not None:
        return Identity(*own, BGP_PORT, ())
    if bgp.listen:
        return Identity(*own, bgp.listen.port, (str(bgp.listen.address),))
    return Identity(*own, _NO_LISTENER, ())


def session_of(rib: Rib, peer: BgpPeer, cut: str | None) -> Session:
    assert rib.switch.bgp is not None
    links = [
        link for link in rib.attached.in_vrf.get(peer.vrf or "", ()) if link.facing(peer.address)
    ]
    own = [*(a for link in links for a, _ in link.routable), *rib.own.get(peer.vrf or "", ())]
    next_hops = []
    for name in peer.spoken:
        kind = FAMILIES[name]
        is_mapped = kind.is_vpn or (kind.has_labels and kind.version == 6)
        fitting = [each for each in own if each.version == kind.version]
        if kind.version != peer.address.version and not is_mapped and fitting:
            next_hops.append((name, str(fitting[0])))
    return Session(peer, rib.switch.bgp.restart_time, tuple(next_hops), cut)


def read_password(password: Password, folder: Path) -> str:
    """No error shows any of it."""
    if password.file:
        source = str(path := folder / password.file)
        try:
            if not path.is_file():
                raise P4mplsError(f"cannot read {source}: there is no such file")
            with path.open("rb") as file:
                text = decode(file.read(4096)).rstrip("\r\n")
        except OSError as error:
            raise P4mplsError(f"cannot read {source}: {error.strerror}") from None
        except Unreadable:
            text = ""
    elif password.env in os.environ:
        source, text = f"${password.env}", os.environ[password.env or ""]
    else:
        raise P4mplsError(f"${password.env} is not set")
    if not (text.isprintable() and 0 < len(text.encode()) <= _LONGEST_PASSWORD):
        raise P4mplsError(f"{source} is not one line of text, of 1 to {_LONGEST_PASSWORD} bytes")
    return text


def start_request(identity: Identity) -> Any:
    return message("Start", speaker=identity._asdict())


def peer_request(session: Session, password: str) -> Any:
    """GoBGP would keep quiet about a route that has our own AS, so it is told to take it."""
    peer = session.peer
    families = [
        {
            "wanted": {"family": family(name), "enabled": True},
            "restart": {"wanted": {"enabled": True}},
            "limit": {"family": family(name), "most": peer.max_prefixes or 0},
        }
        for name in peer.spoken
    ]
    settings = {"address": str(peer.address), "asn": peer.asn, "password": password}
    # Only as a restarting speaker does GoBGP say that forwarding has gone on. It then waits for its
    # peers' routes before it sends any, which has no use here.
    restart = {"is_restarting": True, "deferral": DEFERRAL_SECONDS}
    timers = {"hold": peer.hold_time, "keepalive": peer.hold_time // 3}
    return message(
        "ForPeer",
        peer={
            "settings": settings | {"own_as_allowed": 255, "as_override": peer.as_override},
            "multihop": {"enabled": peer.multihop > 1, "ttl": peer.multihop},
            "timers": {"wanted": timers | {"connect_retry": CONNECT_RETRY_SECONDS}},
            "transport": {
                "local": str(peer.local or ""),
                "passive": peer.passive,
                "port": peer.port,
            },
            "restart": restart | {"enabled": True, "seconds": session.restart_time},
            "families": families,
        },
    )


def without_password(request: Any) -> Any:
    """Only by an update to this does GoBGP take a peer's key off its listener."""
    (made := message("ForPeer")).CopyFrom(request)
    made.peer.settings.password, made.peer.settings.is_down = "", True
    return made


def policies_request(sessions: Mapping[str, Session], marks: Mapping[str, int]) -> Any:
    """A speaker passes nothing on by itself: only the controller's routes enter its table."""
    every = f"^{_MARK}:0:[0-9]+$"
    sets: list[dict[str, Any]] = []
    statements: list[dict[str, Any]] = []
    for name, (peer, _, next_hops, _) in sessions.items():
        known = {"name": f"peer{marks[name]}"}
        sets += (
            known
            | {"kind": _PEER_SET, "members": [f"{peer.address}/{peer.address.max_prefixlen}"]},
            known | {"kind": _MARK_SET, "members": [f"^{_MARK}:0:{marks[name]}$"]},
        )
        statements.append({"when": {"peers": known, "marks": known}, "then": {"verdict": _REJECT}})
        for kind, address in next_hops:
            when = {"peers": known, "families": [family(kind)]}
            statements.append({"when": when, "then": {"next_hop": {"address": address}}})
    statements.append(
        {"then": {"verdict": _ACCEPT, "marks": {"kind": _REMOVE, "members": [every]}}}
    )
    own = {"name": "own", "when": {"origin": _OWN_ROUTE}, "then": {"verdict": _ACCEPT}}
    named = [each | {"name": f"out{number}"} for number, each in enumerate(statements)]
    policies = [{"name": "in", "statements": [own]}, {"name": "out", "statements": named}]
    return message("Policies", sets=sets, policies=policies)


def assignment_requests() -> list[Any]:
    each = {"name": "global", "otherwise": _REJECT}
    return [
        message("Assign", assignment=each | {"direction": way, "policies": [{"name": name}]})
        for name, way in (("in", _IMPORT), ("out", _EXPORT))
    ]


def path_message(
    name: str, nlri: Nlri, route: Announcement | None, marks: Mapping[str, int]
) -> Any:
    """Without a `route`, it is a withdrawal."""
    (rd, start, length), kind = nlri, FAMILIES[name]
    address = IPv4Address(start) if kind.version == 4 else IPv6Address(start)
    prefix, labels = {"address": str(address), "length": length}, route.labels if route else (0,)
    if kind.is_vpn:
        what = packed("LabeledVPNIPAddressPrefix", rd=written_rd(rd), labels=labels, **prefix)
    elif kind.has_labels:
        what = packed("LabeledIPAddressPrefix", labels=labels, **prefix)
    else:
        what = packed("IPAddressPrefix", **prefix)
    if route is None:
        attributes = _written(Attributes("0.0.0.0" if kind.version == 4 else "::"), ())
    else:
        attributes = _written(route.attributes, tuple(marks[n] for n in route.barred if n in marks))
    return message(
        "Path", nlri=what, attributes=attributes, family=family(name), is_withdrawn=route is None
    )


@lru_cache(maxsize=1024)
def _written(attributes: Attributes, marks: tuple[int, ...]) -> list[Any]:
    marked = [{"owner": _MARK, "second": each} for each in marks]
    return [
        *written(attributes),
        *[packed("LargeCommunitiesAttribute", communities=marked)] * bool(marks),
    ]
