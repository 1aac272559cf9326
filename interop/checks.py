"""What is required of each encapsulation. A check returns what it saw, or raises Failure."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from encapsulations import DEVICE, TUNNEL, Encapsulation
from p4mpls.service.agent import Agent
from p4mpls.system.loops import run_in_background
from probes import (
    FILE_BYTES,
    PINGS,
    batch,
    forget_mtu,
    ip_counter,
    learned_mtu,
    ping,
    ping_once,
    ping_too_big,
    require,
    require_mtu,
    transfer,
)
from shell import Failure, Shell
from testbed import (
    GUEST,
    GUEST_FAR,
    HOST,
    LINK_MTU,
    ROUTER_FAR,
    SWITCH_LOOPBACK,
    SWITCH_SITE,
    Testbed,
    switch_counters,
)

# The last argument is the IP version of the packets that are carried.
Check = Callable[[Testbed, Encapsulation, int], str]

NARROW_CORE = 1400
NARROW_SITE = 1300
# Every IPv6 link carries a packet of this size, so a tunnel over such a link has to fragment.
SMALLEST_LINK = 1280
# By default the guest asks for segments that fit its tunnel, and TCP would discover nothing.
_LARGE_SEGMENTS = f"advmss {LINK_MTU}"


@contextmanager
def _joined(
    bed: Testbed,
    way: Encapsulation,
    inner: int,
    switch: dict[str, Any] | None = None,
    *,
    device_options: str = "",
    route_options: str = "",
) -> Iterator[Agent]:
    """Configure both ends, with `switch` in place of the usual one."""
    with ExitStack() as stack:
        agent = stack.enter_context(bed.programmed(switch or way.switch(inner)))
        drops = run_in_background(agent.drops())
        forget_mtu(bed.host, GUEST[inner])
        stack.enter_context(
            _changed(
                bed.guest, way.linux(inner, device_options, route_options), way.linux_undo(inner)
            )
        )
        device = DEVICE if way.tunnel else "eth1"
        bed.guest.run(f"echo {int(way.labelled)} >/proc/sys/net/mpls/conf/{device}/input")
        try:
            yield agent
        except Failure as failure:
            bed.switch.require_alive()
            dropped = dict(run_in_background(agent.drops()) - drops) or "nothing"
            raise Failure(f"{failure}\nthe switch dropped {dropped}") from None


@contextmanager
def _changed(machine: Shell, lines: list[str], undo: list[str]) -> Iterator[None]:
    try:
        batch(machine, lines)
        yield
    except Failure:
        with suppress(Failure):  # Perhaps not all was done.
            batch(machine, undo)
        raise
    batch(machine, undo)


def _narrowed(machine: Shell, device: str, mtu: int) -> AbstractContextManager[None]:
    return _changed(
        machine, [f"link set {device} mtu {mtu}"], [f"link set {device} mtu {LINK_MTU}"]
    )


def traffic(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """Ping and TCP pass both ways, and the switch counts them."""
    with _joined(bed, way, inner) as agent:
        before = switch_counters(agent)
        ping(bed.host, GUEST[inner])
        ping(bed.guest, HOST[inner])
        transfer(bed.host, HOST[inner], bed.guest)
        transfer(bed.guest, GUEST[inner], bed.host)
        moved = switch_counters(agent) - before
        least = 2 * PINGS + FILE_BYTES // LINK_MTU
        for name in way.counters():
            require(moved[name] >= least, f"{name!r} counted {moved[name]}, of at least {least}")
    sent, received, *_ = (moved[name] for name in way.counters())
    return f"{sent} packets sent, {received} received"


def _host_learns(bed: Testbed, inner: int, mtu: int) -> str:
    """The switch refuses one byte more than `mtu`, passes `mtu`, and TCP finds that out."""
    require_mtu(bed.host, GUEST[inner], None)
    ping_too_big(bed.host, GUEST[inner], mtu + 1, SWITCH_SITE[inner])
    require_mtu(bed.host, GUEST[inner], mtu)
    ping(bed.host, GUEST[inner], mtu)
    forget_mtu(bed.host, GUEST[inner])
    require_mtu(bed.host, GUEST[inner], None)
    transfer(bed.host, HOST[inner], bed.guest)
    require_mtu(bed.host, GUEST[inner], mtu)
    return f"the host learned {mtu}"


def host_mtu(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """The host learns from the switch what the encapsulation leaves of a link."""
    with _joined(bed, way, inner, route_options=_LARGE_SEGMENTS):
        return _host_learns(bed, inner, LINK_MTU - way.overhead)


def core_mtu(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """The switch learns of a narrower link from the router, and then tells the host by itself."""
    too_big = (way.outer, "FragFails")
    with (
        _joined(bed, way, inner, route_options=_LARGE_SEGMENTS),
        _narrowed(bed.router, "far", NARROW_CORE),
    ):
        ping(bed.host, GUEST[inner])
        before = ip_counter(bed.router, *too_big)
        ping_once(bed.host, GUEST[inner], LINK_MTU - way.overhead)
        refused = ip_counter(bed.router, *too_big)
        require(refused > before, "the router refused no packet")
        forget_mtu(bed.host, GUEST[inner])  # The switch may have relayed the router's error.
        seen = _host_learns(bed, inner, NARROW_CORE - way.overhead)
        more = ip_counter(bed.router, *too_big) - refused
        require(not more, f"the switch did not learn: the router refused {more} more packets")
    return seen


def guest_mtu(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """The guest learns from the switch, through the encapsulation, that the site is narrower."""
    switch = way.switch(inner)
    switch["interfaces"]["site"]["mtu"] = NARROW_SITE
    with _joined(bed, way, inner, switch):
        ping_too_big(bed.guest, HOST[inner], NARROW_SITE + 1, SWITCH_SITE[inner])
        require_mtu(bed.guest, HOST[inner], NARROW_SITE)
        forget_mtu(bed.guest, HOST[inner])
        require_mtu(bed.guest, HOST[inner], None)
        transfer(bed.guest, GUEST[inner], bed.host)
        require_mtu(bed.guest, HOST[inner], NARROW_SITE)
    return f"the guest learned {NARROW_SITE}"


def guest_core_mtu(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """Linux's end of the tunnel learns of a narrower link from the router, and TCP gets through."""
    switch = way.switch(inner)
    switch["interfaces"]["core"]["mtu"] = NARROW_CORE
    remote = SWITCH_LOOPBACK[way.outer]
    try:
        with _joined(bed, way, inner, switch), _narrowed(bed.router, "router0", NARROW_CORE):
            require_mtu(bed.guest, remote, None)
            transfer(bed.guest, GUEST[inner], bed.host)
            require_mtu(bed.guest, remote, NARROW_CORE)
            # Over IPv6, Linux also leaves room for its destination options header.
            mtu, most = learned_mtu(bed.guest, HOST[inner]), NARROW_CORE - way.overhead
            require(mtu is not None and mtu <= most, f"the guest learned {mtu}; {most} fits")
            return f"the guest learned {mtu}"
    finally:
        forget_mtu(bed.guest, remote)


def fragments_out(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """Linux reassembles the outer fragments that the switch makes."""
    switch = way.switch(inner)
    switch["interfaces"]["core"]["mtu"] = SMALLEST_LINK
    switch["tunnels"][TUNNEL]["fragment"] = "outer"
    with _joined(bed, way, inner, switch):
        before = ip_counter(bed.guest, way.outer, "ReasmOKs")
        ping(bed.host, GUEST[inner], SMALLEST_LINK, df=False)
        joined = ip_counter(bed.guest, way.outer, "ReasmOKs") - before
        require(joined == PINGS, f"the guest reassembled {joined} packets, not {PINGS}")
        # Inner fragments would come out of the tunnel one by one.
        came = int(bed.guest.run(f"busybox cat /sys/class/net/{DEVICE}/statistics/rx_packets"))
        require(came == PINGS, f"{came} packets came out of the guest's tunnel, not {PINGS}")
    return f"the guest reassembled {joined}"


def fragments_in(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """The switch reassembles the outer fragments that Linux makes."""
    switch = way.switch(inner)
    switch["tunnels"][TUNNEL]["reassemble"] = True
    route = f"route change {SWITCH_LOOPBACK[way.outer]} via {ROUTER_FAR[way.outer]}"
    options = "nopmtudisc" if way.outer == 4 else ""
    with (
        _joined(bed, way, inner, switch, device_options=options),
        _changed(bed.guest, [f"{route} mtu {SMALLEST_LINK}"], [route]),
    ):
        before = ip_counter(bed.guest, way.outer, "FragOKs")
        at_host = ip_counter(bed.host, inner, "ReasmReqds")
        ping(bed.guest, HOST[inner], SMALLEST_LINK, df=False)
        split = ip_counter(bed.guest, way.outer, "FragOKs") - before
        require(split == PINGS, f"the guest fragmented {split} packets, not {PINGS}")
        require(ip_counter(bed.host, inner, "ReasmReqds") == at_host, "the host got fragments")
    return f"the switch reassembled {split}"


def keepalive(bed: Testbed, way: Encapsulation, inner: int) -> str:
    """GRE from the switch's end to Linux's, sent inside the tunnel, comes back outside it.

    Linux sends no keepalives. So a second GRE device builds such packets, in a namespace that has
    the tunnel as its only link.
    """
    ours, theirs, guest = SWITCH_LOOPBACK[way.outer], GUEST_FAR[way.outer], bed.guest
    device = way.device + " encaplimit none" * (way.outer == 6)
    inside = [
        f"link set {DEVICE} up",
        f"address add {ours} dev {DEVICE}",
        f"route add {theirs} dev {DEVICE}",
        f"link add name asker up type {device} local {ours} remote {theirs}",
        f"address add {GUEST[inner]} dev asker",
        f"route add {HOST[inner]} dev asker",
    ]
    setup = [
        "netns add asking",
        f"link add name {DEVICE} type {way.device} local {theirs} remote {ours}",
        f"link set {DEVICE} netns asking",
    ]
    guest.run("busybox mkdir -p /var/run /run")
    with bed.programmed(way.switch(inner)), _changed(guest, setup, ["netns del asking"]):
        try:
            guest.run(*(f"ip -n asking {line}" for line in inside))
            # No one answers these. Only the tunnel's counter shows that they came back.
            guest.attempt(f"ip netns exec asking ping -n -c {PINGS} -l {PINGS} -W 2 {HOST[inner]}")
            counter = f"/sys/class/net/{DEVICE}/statistics/rx_packets"
            came = int(guest.run(f'ip netns exec asking "$BUSYBOX" cat {counter}'))
        finally:
            guest.run(f"ip -n asking link del {DEVICE}")
    require(came >= PINGS, f"{came} of {PINGS} packets came back")
    return f"{came} came back"


def checks_for(way: Encapsulation) -> list[Check]:
    checks: list[Check] = [traffic, host_mtu]
    if not way.variant:
        checks.append(guest_mtu)
        if way.tunnel:
            checks += [core_mtu, guest_core_mtu, fragments_out, fragments_in]
        if way.tunnel.get("type") == "gre":
            checks.append(keepalive)
    return checks
