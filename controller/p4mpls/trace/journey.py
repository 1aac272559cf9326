"""Runs a probe through one switch after another, and notes all that happens to it."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

from p4mpls.entries import naming
from p4mpls.entries.plan import Plan
from p4mpls.entries.route_status import RouteStatus
from p4mpls.errors import P4mplsError
from p4mpls.model.lab import Lab
from p4mpls.model.links import PEER, Neighbor
from p4mpls.model.targets import stand_in, usual_cpu_port
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.p4runtime.pipeline import shipped_pipeline
from p4mpls.packet import frames, packets
from p4mpls.protocols.ppp.links import ASSUMED, Agreed
from p4mpls.rib.network import Endpoints
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import BITS
from p4mpls.slowpath.icmp import Error
from p4mpls.slowpath.punt import Effects
from p4mpls.trace.decode import layers
from p4mpls.trace.excerpt import Excerpt
from p4mpls.trace.pretence import NoKeys, Pretence
from p4mpls.trace.probe import Probe
from p4mpls.trace.sandbox import Lookup, Sandbox
from p4mpls.trace.wiring import Arrival, Wiring

MOST_HOPS = 100
# A miss in any other table is no news.
_TELLING_MISSES = ("interface", "label", "route_v4", "route_v6", "tunnel_path", "neighbor_port")
_ROUTE_TABLES = {"route_v4": 4, "route_v6": 6}
_LABEL_TABLES = ("first_pop", "second_pop", "label")

Hop = dict[str, Any]


@dataclass(frozen=True)
class Learned:
    """What a running controller knows of one switch, beyond the file."""

    macs: Mapping[Neighbor, bytes] = field(default_factory=dict)
    path_mtus: Mapping[str, int] = field(default_factory=dict)
    warnings: Mapping[str, Error] = field(default_factory=dict)
    ports: Mapping[int, bool] = field(default_factory=dict)
    silent: frozenset[Neighbor] = frozenset()
    shut: frozenset[str] = frozenset()
    # Without this, every PPP link is taken to be open.
    ppp: Mapping[str, Agreed] | None = None
    # Why each secured tunnel would drop a packet.
    lacks: Mapping[str, str | None] = field(default_factory=dict)
    # The neighbours and tunnels whose BFD session is down.
    failed: frozenset[Neighbor | str] = frozenset()


def first_arrival(probe: Probe, routings: Mapping[str, Rib]) -> Arrival:
    if probe.switch not in routings:
        raise P4mplsError(
            f"switch: there is none named {probe.switch!r}; there are {', '.join(routings)}"
        )
    links = routings[probe.switch].attached.configured
    if (link := links.get(probe.interface)) is None:
        names = ", ".join(links) or "none"
        cause = f"{probe.switch} has none named {probe.interface!r}; it has {names}"
        raise P4mplsError(f"interface: {cause}")
    if not link.config.enabled:
        cause = f"{probe.interface!r} of {probe.switch} is disabled, and takes no packets"
        raise P4mplsError(f"interface: {cause}")
    return Arrival(probe.switch, link, probe.frame(link))


def trace(
    probe: Probe, routings: Mapping[str, Rib], lab: Lab | None, learned: Mapping[str, Learned]
) -> dict[str, Any]:
    """Each hop names the earlier one that sent it its frame."""
    waiting: deque[tuple[Arrival, int | None]] = deque([(first_arrival(probe, routings), None)])
    wiring, hops, visits = Wiring(routings, lab), list[Hop](), dict[str, _Switch]()
    ports = _udp_ports(routings)
    with ExitStack() as stack:
        while waiting and len(hops) < MOST_HOPS:
            arrival, sender = waiting.popleft()
            if (name := arrival.switch) not in visits:
                made = _Switch(routings, name, learned.get(name, Learned()), wiring, ports)
                visits[name] = stack.enter_context(closing(made))
            hop, onward = visits[name].receive(arrival)
            hops.append({"number": len(hops) + 1, "from": sender} | hop)
            waiting += ((each, len(hops)) for each in onward)
    return {"hops": hops, "complete": not waiting}


def last_hop(
    arrivals: list[Arrival], routings: Mapping[str, Rib], wiring: Wiring, learned: Learned
) -> tuple[Hop, list[Arrival]]:
    """One step of a trace, from all that has reached one switch so far; and what it sends on."""
    with closing(
        _Switch(routings, arrivals[0].switch, learned, wiring, _udp_ports(routings))
    ) as at:
        return [at.receive(each) for each in arrivals][-1]


def _udp_ports(routings: Mapping[str, Rib]) -> set[int]:
    ports = {t.udp_port for each in routings.values() for t in each.switch.tunnels.values()}
    return ports | {packets.MPLS_PORT}


class _Switch:
    """One switch on the way. It starts afresh whenever a packet needs more of its RIB."""

    def __init__(
        self,
        routings: Mapping[str, Rib],
        name: str,
        learned: Learned,
        wiring: Wiring,
        ports: set[int],
    ) -> None:
        self._excerpt, self._endpoints = Excerpt(routings[name]), Endpoints(routings)
        self._surroundings = learned, wiring, ports
        self._earlier: list[Arrival] = []
        self._visited: _Visited | None = None
        self._stack = ExitStack()

    def close(self) -> None:
        self._stack.close()

    def receive(self, arrival: Arrival) -> tuple[Hop, list[Arrival]]:
        for circuit in self._excerpt.circuits.values():
            if circuit.port == arrival.link.config.port:
                self._excerpt.ask_for_label((None, circuit.config.label))
        while True:
            onward: list[Arrival] = []
            self._visited = self._visited or self._start()
            hop = self._visited.receive(arrival, onward.append)
            if not self._excerpt.has_grown:
                self._earlier.append(arrival)
                return hop, onward
            self._visited = None

    def _start(self) -> "_Visited":
        """The built-in switch stands in for every target, with the shipped program of its kind."""
        self._stack.close()
        target = stand_in(self._excerpt.switch.p4runtime.target)
        pipeline = shipped_pipeline(target)
        sandbox = self._stack.enter_context(closing(Sandbox(pipeline, usual_cpu_port(target))))
        sandbox.load(Plan(self._excerpt, pipeline.sizes, self._endpoints), NoKeys())
        visited = _Visited(sandbox, self._excerpt, *self._surroundings)
        for arrival in self._earlier:
            visited.receive(arrival, lambda each: None)
        return visited


class _Visited:
    """A switch that the probe has reached, in a sandbox of its own."""

    def __init__(
        self, sandbox: Sandbox, excerpt: Excerpt, learned: Learned, wiring: Wiring, ports: set[int]
    ) -> None:
        self._excerpt, self._udp_ports = excerpt, ports
        self._sandbox, self._plan, self._wiring = sandbox, sandbox.plan, wiring
        self._events: list[dict[str, Any]] = []
        slow_path, effects = sandbox.slow_path, Effects()
        for neighbor, mac in learned.macs.items():
            slow_path.neighbors.learn(neighbor, mac, 0, effects)
        for neighbor in learned.silent:
            slow_path.paths.set_silent(neighbor, True, effects)
        slow_path.paths.set_failed(dict.fromkeys(learned.failed, True), effects)
        for name, mtu in learned.path_mtus.items():
            slow_path.tunnels.lower_mtu(name, mtu, 0, effects)
        for name, error in learned.warnings.items():
            slow_path.tunnels.out_of_reach(name, error, 0, effects)
        sandbox.carry_out(effects)
        sandbox.carry_out(slow_path.paths.set_ports(learned.ports))
        for name in learned.shut:
            sandbox.carry_out(slow_path.paths.set_shut(name, True))
        for name in slow_path.ppp.statuses():
            peer = wiring.mac_of(self._plan.routing.name, Neighbor(name, PEER))
            agreed = ASSUMED._replace(peer=peer) if learned.ppp is None else learned.ppp.get(name)
            if agreed:
                effects = slow_path.ppp.resume(name, agreed, 0)
                sandbox.carry_out(Effects([], effects.put, effects.remove))
        for name, protection in slow_path.secured.protections.items():
            assert isinstance(protection, Pretence)
            protection.refusal = learned.lacks.get(name)
        sandbox.listen(self._on_lookup)
        sandbox.on_punt = self._on_punt

    def receive(self, arrival: Arrival, pass_on: Callable[[Arrival], None]) -> Hop:
        routing, before, self._events = self._plan.routing, self._sandbox.drops(), []
        sent = []
        if arrival.link.config.ppp and frames.ppp_session(arrival.frame) is None:
            agreed = self._sandbox.slow_path.ppp.agreed.get(arrival.link.name, ASSUMED)
            protocol = frames.PPP_PROTOCOLS.get(frames.ethertype(arrival.frame), 0)
            data = protocol.to_bytes(2) + frames.payload(arrival.frame)
            arrival = arrival._replace(frame=agreed.arriving(arrival.link, data))
        for port, frame in self._sandbox.receive(arrival.link.config.port, arrival.frame):
            link = routing.link_at(port, frames.tags(frame))
            is_down = self._sandbox.slow_path.paths.ports.get(port) is False
            onward = [] if is_down else self._wiring.arrivals(routing.name, link, frame)
            for each in onward:
                pass_on(each)
            sent.append(
                {
                    "interface": link.name,
                    "port_is_down": is_down,
                    "headers": _headers(frame, self._udp_ports),
                    "reaches": [each.switch for each in onward],
                }
            )
        return {
            "switch": routing.name,
            "interface": arrival.link.name,
            "assumed": arrival.is_assumed,
            "headers": _headers(arrival.frame, self._udp_ports),
            "events": self._events,
            "notes": list(_notes(routing, arrival)),
            "drops": dict(self._sandbox.drops() - before),
            "sent": sent,
        }

    def _on_lookup(self, lookup: Lookup) -> None:
        table, plan = lookup.table, self._plan
        from_rib = self._from_rib(lookup)
        if lookup.hit or table in _TELLING_MISSES:
            key = naming.fields(
                plan, table, lookup.hit[0].match if lookup.hit else lookup.key.items()
            )
            action = naming.action(plan, lookup.hit and lookup.hit[1])
            self._events.append({"table": table, "key": key, "action": action} | from_rib)

    def _from_rib(self, lookup: Lookup) -> dict[str, Any]:
        """What the RIB has for the address or the label that was looked up."""
        plan, key = self._plan, lookup.key
        status = RouteStatus(self._excerpt, self._sandbox.slow_path.paths)
        if (version := _ROUTE_TABLES.get(lookup.table)) and (vrf := plan.vrfs.key(key["vrf"])):
            self._excerpt.ask_for_address(slot := (vrf, version, key["prefix"], BITS[version]))
            return status.match(slot)._asdict()
        if lookup.table in _LABEL_TABLES:
            self._excerpt.ask_for_label(
                place := (plan.spaces.key(key.get("space", 0)), key["label"])
            )
            rows = status.labels(place) if lookup.table == "label" else []
            return {
                "route": next((row for row in rows if row["installed"]), None),
                "passed_over": [row for row in rows if not row["installed"]],
            }
        return {}

    def _on_punt(self, punt: Punt, effects: Effects) -> None:
        """A neighbour that is not known yet is taken to answer."""
        self._events.append(event := {"punt": punt.reason.name.lower()})
        neighbors = self._sandbox.slow_path.neighbors
        for neighbor in neighbors.awaited():
            event["assumed"] = (
                f"{neighbor.address} on {neighbor.interface} is not known, and answers"
            )
            effects.packets.clear()
            neighbors.learn(
                neighbor, self._wiring.mac_of(self._plan.routing.name, neighbor), 0, effects
            )


def _notes(routing: Rib, arrival: Arrival) -> Iterator[str]:
    """What is disabled has no entries, so the tables alone would not tell of it."""
    link, frame = arrival.link, arrival.frame
    if not link.config.enabled:
        yield f"interface {link.name!r} is disabled, and takes no packets"
    elif frames.ethertype(frame) in (packets.IPV4, packets.IPV6) and (
        packet := packets.read_ip(frames.payload(frame))
    ):
        for name, tunnel in routing.switch.tunnels.items():
            is_between = tunnel.local == packet.dst and packet.src in tunnel.remote
            if is_between and not tunnel.enabled and tunnel.underlay == link.config.vrf:
                yield f"tunnel {name!r} has this packet's addresses, and is disabled"


def _headers(frame: bytes, udp_ports: set[int]) -> list[dict[str, str]]:
    return [{"name": name, "fields": text} for name, text in layers(frame, udp_ports)]
