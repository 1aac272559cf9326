"""Ping, the search for an MTU, and traceroute, with their results as REST gives them."""

import asyncio
from collections.abc import Sequence
from typing import Any

from p4mpls.model.faults import Fault
from p4mpls.model.links import PEER, Neighbor
from p4mpls.model.pings import Destination, Ping, Traceroute
from p4mpls.model.values import DEFAULT_VRF, IMPLICIT_NULL, Address
from p4mpls.protocols.ping import bindings, meanings, messages
from p4mpls.protocols.ping.course import Course
from p4mpls.protocols.ping.messages import Code, Mapping, Place
from p4mpls.protocols.ping.mtu_probing import flows_of, most_for
from p4mpls.protocols.ping.mtu_search import MtuSearch
from p4mpls.protocols.ping.probes import Answer
from p4mpls.service.agent import Agent
from p4mpls.service.core import Service
from p4mpls.service.failures import Invalid
from p4mpls.service.prober import Probe, Prober, probing

Row = dict[str, Any]

# A traceroute gives up after so many hops in a row that do not answer.
MOST_SILENT_HOPS = 5


async def ping(service: Service, switch: str, asked: Ping) -> Row:
    agent = service.agent(switch)
    with probing(agent, asked) as prober:
        first = prober.course(asked.flow)
        if asked.mtu:
            return _heading(agent, asked, first) | await _find_mtu(agent, prober, asked)
        size = prober.size(first, asked.size)
        heading = _heading(agent, asked, first) | {"size": size}
        if (asked.df or asked.is_mpls) and size > (most := min(_rooms(agent, prober.courses))):
            cause = f"{size} is more than the {most} bytes that can leave {agent.name} whole"
            raise Invalid([Fault(("size",), cause)])
        probes: list[Probe] = []
        for flow in range(asked.flow, asked.flow + asked.count):
            if probes:
                await asyncio.sleep(asked.interval)
            probes.append(await prober.send(flow, asked.size, asked.ttl, asked.df))
        answers = [await prober.wait(probe) for probe in probes]
    received = sum(bool(each and meanings.is_success(each)) for each in answers)
    replies = [_reply(service, first.vrf, each) for each in answers]
    return heading | {"sent": len(answers), "received": received, "replies": replies}


async def traceroute(service: Service, switch: str, asked: Traceroute) -> Row:
    agent, hops, silent = service.agent(switch), [], 0
    with probing(agent, asked) as prober:
        course = prober.course(asked.flow)
        made, rib = _heading(agent, asked, course), agent.plan.routing
        mtu = rib.room(course.hop._replace(labels=()), agent.slow_path.tunnels.path_mtus)
        sender, onward = agent.name, [bindings.mapping(rib, course.hop, mtu)]
        if asked.is_mpls:
            made["downstream"] = [_downstream(service, course.vrf, each) for each in onward]
        last: Answer | None = None
        for ttl in range(1, asked.max_hops + 1):
            mapping = _to_check(course, [] if silent else onward)
            probes = [
                await prober.send(asked.flow, ttl=ttl, mapping=mapping)
                for _ in range(asked.queries)
            ]
            answers = [await prober.wait(probe) for probe in probes]
            hops.append({"ttl": ttl, "replies": [_reply(service, course.vrf, a) for a in answers]})
            last = min(filter(None, answers), key=meanings.goes_on, default=None)
            if last and not meanings.goes_on(last):
                break
            if last:
                sender, onward = _named(service, course.vrf, last.source), list(last.mappings)
            if (silent := 0 if last else silent + 1) == MOST_SILENT_HOPS:
                break
    if reached := bool(last and meanings.is_success(last)):
        fault = None
    elif last and meanings.goes_on(last):
        fault = f"the path goes on beyond {asked.max_hops} hops"
    elif last:
        fault = f"hop {len(hops)}, {_refusal(service, course, last, sender, onward)}"
    else:
        fault = f"nothing answers after {sender}"
        if asked.is_mpls and onward:
            ways = (_sends(service, course.vrf, each) for each in onward)
            fault += f", which sends {' or '.join(ways)}"
    return made | {"hops": hops, "reached": reached, "fault": fault}


def _rooms(agent: Agent, courses: Sequence[Course]) -> list[int]:
    """An echo request may exceed what its tunnel has learned, to show whether that still holds."""
    slow_path, rib = agent.slow_path, agent.plan.routing
    return [
        slow_path.oversize.room_toward(each.vrf, each.address)
        if each.address
        else most_for(rib, each.hop, slow_path.tunnels.path_mtus)
        for each in courses
    ]


async def _find_mtu(agent: Agent, prober: Prober, asked: Ping) -> Row:
    course, rib = prober.course(asked.flow), agent.plan.routing
    way, labels, _ = course.hop
    tunnel = rib.switch.tunnels[way] if isinstance(way, str) and asked.is_mpls else None
    (most,), in_use = (
        _rooms(agent, [course]),
        rib.room(course.hop, agent.slow_path.tunnels.path_mtus),
    )
    flows, hints = flows_of(tunnel) if tunnel else 1, (in_use, in_use + 1)
    search = MtuSearch(prober.size(course), most, flows, asked.timeout, hints)
    await prober.search(search, asked.flow)
    made: Row = {"trials": [{"size": size, "passed": passed} for size, passed in search.trials]}
    made |= {"mtu": search.found, "mtu_in_use": in_use}
    if tunnel and search.found:
        labelled = search.found + 4 * len(labels)
        made |= {"tunnel_mtu": labelled, "path_mtu": tunnel.framing.size_for(labelled)}
    return made


def _to_check(course: Course, onward: Sequence[Mapping]) -> Mapping:
    """What the next router is to compare with. It cannot, unless the way is known and is one."""
    if len(onward) == 1 and not onward[0].place.address.is_loopback:
        return onward[0]._replace(flags=0)
    anyone = Place(messages.ALL_ROUTERS[course.source.version])
    return Mapping(anyone, flags=messages.WANTS_ARRIVAL)


def _heading(agent: Agent, asked: Destination, course: Course) -> Row:
    made: Row = {"switch": agent.name, "vrf": asked.vrf, "source": str(course.source)}
    if course.address:
        return made | {"protocol": "icmp", "to": str(course.address)}
    (way, labels, _), fec = course.hop, course.fec
    made |= {"protocol": "mpls", "to": fec.prefix and str(fec.prefix), "fec": fec.kind}
    if isinstance(way, Neighbor):
        via = None if way.address == PEER else str(way.address)
        return made | {"labels": labels, "via": via, "interface": way.interface}
    return made | {"labels": labels, "tunnel": way}


def _reply(service: Service, vrf: str, answer: Answer | None) -> Row | None:
    if answer is None:
        return None
    mark, text = meanings.meaning(answer)
    made: Row = {"from": str(answer.source), "switch": _owner(service, vrf, answer.source)}
    made |= {"ms": round(1000 * answer.seconds, 3), "size": answer.size, "ttl": answer.ttl}
    made |= {"ok": meanings.is_success(answer), "mark": mark, "text": text, "code": answer.code}
    if answer.kind is None:
        downstream = [_downstream(service, vrf, each) for each in answer.mappings]
        made |= {"subcode": answer.subcode, "downstream": downstream}
    else:
        made |= {"type": answer.kind} | ({"mtu": answer.mtu} if answer.mtu else {})
    return made | ({} if answer.labels is None else {"labels": answer.labels})


def _downstream(service: Service, vrf: str, mapping: Mapping) -> Row:
    address = mapping.place.address
    made: Row = {"address": str(address), "switch": _owner(service, vrf, address)}
    return made | {"labels": mapping.labels, "mtu": mapping.mtu}


def _owner(service: Service, vrf: str, address: Address) -> str | None:
    """The switch that has this address, if it is just one. A core's routers answer from default."""
    for each in (vrf, DEFAULT_VRF):
        agents = service.fleet.agents.values()
        if names := [agent.name for agent in agents if agent.plan.routing.owns(each, address)]:
            return names[0] if len(names) == 1 else None
    return None


def _named(service: Service, vrf: str, address: Address) -> str:
    return f"{name} ({address})" if (name := _owner(service, vrf, address)) else str(address)


def _stack(labels: Sequence[int]) -> str:
    sent = [str(each) for each in labels if each != IMPLICIT_NULL]
    return f"label{'s' * (len(sent) > 1)} {'/'.join(sent)}" if sent else "no label"


def _sends(service: Service, vrf: str, mapping: Mapping) -> str:
    return f"{_stack(mapping.labels)} to {_named(service, vrf, mapping.place.address)}"


def _refusal(
    service: Service, course: Course, answer: Answer, sender: str, onward: Sequence[Mapping]
) -> str:
    """What the last hop has against the probe. `onward` is what `sender` said that it sends."""
    who, labels = _named(service, course.vrf, answer.source), answer.labels
    if labels is None and len(onward) == 1:
        labels = tuple(each for each in onward[0].labels if each != IMPLICIT_NULL)
    if answer.kind is not None or labels is None:
        return f"{who}, says: {meanings.meaning(answer)[1]}"
    came = f"{_stack(labels)} from {sender}"
    match answer.code:
        case Code.NO_LABEL if 0 < answer.subcode <= len(labels):
            return f"{who}, has no entry for label {labels[-answer.subcode]}, which {sender} sends"
        case Code.NO_MAPPING:
            return f"{who}, gets {came}, and is not the egress for {course.fec.prefix}"
        case Code.WRONG_LABEL:
            return f"{who}, gets {came}, and has {course.fec.prefix} under another label"
        case Code.MISMATCH if onward:
            return (
                f"{who}, gets {came}, which says it sends {_sends(service, course.vrf, onward[0])}"
            )
    return f"{who}, gets {came}, and says: {meanings.meaning(answer)[1]}"
