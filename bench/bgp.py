"""Routes from BIRD, through the controller into the switch, beside GoBGP with an idle client."""

import asyncio
import os
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from statistics import median
from typing import Any

from busy import asking
from changes import Client
from common import (
    ADDRESS,
    PORTS,
    REPEATS,
    Samples,
    at_address,
    child,
    controller,
    make_links,
    megabytes,
    require_equal,
)
from networks import HOST, LOCAL, SITE, Shape, arriving, udp, write
from p4mpls.check.load import load
from p4mpls.errors import P4mplsError
from p4mpls.model.bgp import BgpPeer
from p4mpls.protocols.bgp import requests
from p4mpls.protocols.bgp.process import running_gobgpd
from p4mpls.protocols.bgp.speaker import start
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system.loops import entered_in_background, run_in_background
from p4mpls.system.processes import switch_process

ROUTES = int(os.environ.get("BGP_ROUTES") or 100_000)
NEXT_HOPS, FEW, FLAPS = 100, 100, 20
_UPDATES_A_REPEAT, _PROBES = 10, 200
_ROUTES_A_FLAP = min(5000, ROUTES)
_PATIENCE_SECONDS = 900
# The first byte of an event that has routes.
_TABLE_EVENT = 3 << 3 | 2

_AS, _US, _BIRD, _PORT = 65000, "127.0.0.1", "127.0.0.9", 1179
_PEER = {"address": _BIRD, "as": _AS, "passive": True, "families": "vpnv4"}
_FIRST_HOP, _FIRST_PREFIX = IPv4Address("198.18.0.1"), IPv4Address("11.0.0.0")
_CONFIGURATION = f"""
router id 192.0.2.9;
vpn4 table vpns;
protocol device {{}}
protocol bgp ours {{
  local {_BIRD} port {_PORT} as {_AS}; neighbor {_US} port {_PORT} as {_AS}; strict bind;
  connect delay time 1; connect retry time 1; error wait time 1, 1;
  vpn4 mpls {{ import none; export filter {{ bgp_ext_community.add((rt, 1, 1)); accept; }}; }};
}}
"""
# The routes' numbers, by the name of the protocol that has them.
_GROUPS = {"few": range(FEW), "many": range(FEW, ROUTES), "one": range(ROUTES, ROUTES + 1)}

Bird = Callable[[str], None]


def measure(folder: Path) -> Samples:
    """The two take turns, each with processes that are new."""
    samples, file = Samples(), write(folder / "n.json", s=_switch())
    make_links()
    for _ in range(REPEATS):
        for name, running in (("alone", _alone), ("ours", partial(_ours, file))):
            with _bird(folder, _GROUPS) as bird, running() as taker:
                for figure, value in _figures(bird, taker):
                    samples.setdefault(f"bgp.{name}.{figure}", []).append(value)
    return samples


class _Taker:
    """GoBGP alone, whose client only counts the routes that it is told of."""

    def __init__(self) -> None:
        self._told, self._expected, self._more = 0, 0, threading.Condition()

    def hear(self, count: int) -> None:
        with self._more:
            self._told += count
            self._more.notify()

    def wait(self, routes: range, is_there: bool) -> None:
        """Until these have come, or gone."""
        self._expected += len(routes)
        with self._more:
            self._more.wait_for(lambda: self._told >= self._expected, _PATIENCE_SECONDS)
        require_equal("the routes that GoBGP told of", self._told, self._expected)

    def others(self) -> Iterator[tuple[str, float]]:
        yield from ()


class _Router(_Taker):
    """The controller and its switch. A route is there when a packet takes it."""

    def __init__(self, client: Client, pid: int, site: socket.socket, core: socket.socket) -> None:
        self._client, self._pid, self._site, self._core = client, pid, site, core
        self._count, self._rest, self.arp = 0, [0.0], list[float]()

    def wait(self, routes: range, is_there: bool) -> None:
        self._count += len(routes) if is_there else -len(routes)
        if len(routes) > 1:
            _until(self._is_counted, 0.05)
        some = routes[:: max(1, len(routes) // _PROBES)]
        _until(lambda: self._forwarded(some) == len(some) * is_there, 0)

    def others(self) -> Iterator[tuple[str, float]]:
        yield from {"rest": max(self._rest), "arp": max(self.arp)}.items()
        yield "memory", megabytes(self._pid)

    def _is_counted(self) -> bool:
        began = time.monotonic()
        (peer,) = self._client.call("GET", "/v1/switches/s/status/bgp")["items"]
        self._rest.append(1000 * (time.monotonic() - began))
        return bool(peer["received"] == peer["installed"] == self._count)

    def _forwarded(self, routes: Sequence[int]) -> int:
        """The switch keeps the order, so a last packet for the first route shows the end."""
        count, last = 0, os.urandom(8)
        for number, data in (*((each, b"") for each in routes), (0, last)):
            packet = udp(HOST, _FIRST_PREFIX + 256 * number + 1, (9, 9), data.ljust(32), 64)
            self._site.send(arriving(SITE, packet))
        with suppress(TimeoutError):
            while last not in (frame := self._core.recv(2048)):
                count += frame[36:38] == (6635).to_bytes(2)
            return count
        return -1


def _figures(bird: Bird, taker: _Taker) -> Iterator[tuple[str, float]]:
    def seconds(verb: str, group: str) -> float:
        began = time.monotonic()
        bird(f"{verb} {group}")
        taker.wait(_GROUPS[group], verb == "enable")
        return time.monotonic() - began

    def one_update() -> float:
        times = []
        for _ in range(_UPDATES_A_REPEAT):
            time.sleep(0.2)
            times.append(1000 * seconds("enable", "one"))
            seconds("disable", "one")
        return median(times)

    seconds("enable", "few")
    yield "update.few", one_update()
    yield "learn", seconds("enable", "many")
    yield "update.many", one_update()
    yield "withdraw", seconds("disable", "many")
    yield from taker.others()


def flaps(folder: Path) -> Samples:
    """Each time the peer has other labels and next hops. The controller runs in this process."""
    groups = {f"turn{turn}": range(_ROUTES_A_FLAP) for turn in range(FLAPS + 1)}
    file, samples = load(write(folder / "n.json", s=_switch())), Samples()
    with ExitStack() as stack:
        stack.enter_context(switch_process("builtin", ADDRESS, {}, folder / "s.log"))
        store = stack.enter_context(open_store(folder / "state"))
        service = stack.enter_context(entered_in_background(running_service(file, store, "file")))
        bird = stack.enter_context(_bird(folder, groups, NEXT_HOPS))

        async def held(routes: int) -> dict[str, float] | None:
            async with service.lock:
                learner, agent = service.bgp["s"], service.agent("s")
                is_busy = learner.importer.has_work or not agent.in_sync
                if is_busy or len(learner.importer.installed) != routes:
                    return None
                ids = sum(each.needed for each in agent.plan.kinds.values())
                return {"ids": ids, "entries": len(await agent.session.read())}

        def settled(routes: int) -> dict[str, float]:
            found = _until(lambda: run_in_background(held(routes)), 0.1)
            return {**found, "memory": megabytes(os.getpid(), "VmRSS")}

        states = [settled(0)]
        for name in groups:
            bird(f"enable {name}")
            bird("enable ours")
            settled(_ROUTES_A_FLAP)
            bird("disable ours")
            bird(f"disable {name}")
            states.append(settled(0))
    # Python keeps the memory that the first table took, for the next.
    states[0]["memory"] = states[1]["memory"]
    for when, state in (("before", states[0]), ("after", states[-1])):
        samples |= {f"flaps.{what}.{when}": [value] for what, value in state.items()}
    return samples


def _switch() -> dict[str, Any]:
    switch: dict[str, Any] = Shape(0, 0, 0).switch() | {"labels": {}}
    switch["vrfs"] = {"red": {"rd": "1:0", "import": "1:1", "export": "1:1"}}
    switch["bgp"] = {
        "as": _AS,
        "listen": {"address": _US, "port": _PORT},
        "tunnel": {"type": "mpls-udp", "local": str(LOCAL), "udp_checksum": True},
        "remotes": "198.18.0.0/16",
        "peers": {"bird": _PEER},
    }
    return at_address(switch, "builtin")


def _until(condition: Callable[[], Any], pause: float) -> Any:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise P4mplsError(f"BGP did not settle in {_PATIENCE_SECONDS} s")
        time.sleep(pause)
    return result


@contextmanager
def _bird(folder: Path, groups: dict[str, range], shift: int = 0) -> Iterator[Bird]:
    """Each next hop has an RD and a label. Each group's are `shift` beyond the last group's."""
    text, place = [_CONFIGURATION], folder / "bird.socket"
    for turn, (name, numbers) in enumerate(groups.items()):
        text.append(f"protocol static {name} {{ disabled; vpn4;")
        for number in numbers:
            hop, prefix = number % NEXT_HOPS + turn * shift, _FIRST_PREFIX + 256 * number
            way = f"via {_FIRST_HOP + hop} %'lo' onlink mpls {1000 + hop}"
            text.append(f"route 1:{hop + 1} {prefix}/24 {way};")
        text.append("}")
    (file := folder / "bird.conf").write_text("\n".join(text))
    place.unlink(missing_ok=True)
    with (
        child("bird", "-f", "-c", file, "-s", place, stdin=subprocess.DEVNULL),
        socket.socket(socket.AF_UNIX) as control,
    ):
        _until(lambda: control.connect_ex(str(place)) == 0, 0.1)
        (replies := control.makefile()).readline()

        def ask(command: str) -> None:
            control.sendall(f"{command}\n".encode())
            while (line := replies.readline())[4:5] not in (" ", ""):
                pass
            require_equal(f"BIRD's answer to {command}", line[:1], "0")

        yield ask


@contextmanager
def _ours(file: Path) -> Iterator[_Taker]:
    with (
        switch_process("builtin", ADDRESS, PORTS, file.with_suffix(".log")),
        controller(file) as running,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as site,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as core,
    ):
        site.bind(("site", 0))
        core.bind(("core", 0x0800))
        core.settimeout(1)
        router = _Router(Client(running.url), running.pid, site, core)
        with asking() as router.arp:
            yield router


@contextmanager
def _alone() -> Iterator[_Taker]:
    """It has the controller's peer and policy, and so no more to do than the controller's."""
    taker, session = _Taker(), requests.Session(BgpPeer.model_validate(_PEER), 120, (), None)
    ready, stop = threading.Event(), threading.Event()

    async def discard() -> None:
        async with running_gobgpd(lambda: None, lambda _: None) as api:
            events = await start(api, requests.Identity(_AS, str(LOCAL), _PORT, (_US,)), None)
            await api.call("AddPeer", requests.peer_request(session, ""))
            ready.set()

            async def count() -> None:
                while True:
                    taker.hear(_routes_in(await events.read()))

            counting = asyncio.ensure_future(count())
            await asyncio.to_thread(stop.wait)
            counting.cancel()

    (thread := threading.Thread(target=asyncio.run, args=(discard(),))).start()
    try:
        require_equal("GoBGP has started", ready.wait(60), True)
        yield taker
    finally:
        stop.set()
        thread.join()


def _routes_in(event: bytes) -> int:
    """It steps from each one's length to the next, and reads nothing else."""
    count, at = -1, 0
    while event[0] == _TABLE_EVENT and at < len(event):
        size, shift, at = 0, 0, at + 1
        while shift == 0 or event[at - 1] & 0x80:
            size, shift, at = size | (event[at] & 0x7F) << shift, shift + 7, at + 1
        count, at = count + 1, at + size * (count >= 0)
    return max(count, 0)
