"""Every kind of change by REST, in a large network and in a small one."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from common import REPEATS, Samples, at_address, controller, require_equal
from networks import KINDS, LARGE, LOCAL, ROUTER, Shape
from p4mpls.system.processes import switch_process

TIMES_A_REPEAT = 10
ROUTES = 100_000

_SWITCH = "/v1/switches/s"
_ROUTE = f"{_SWITCH}/vrfs/red/routes/10.9.0.0/24"
_SITES = {"s": str(LOCAL), "near": "192.0.2.11", "far": "192.0.2.12"}


class Kind(NamedTuple):
    """A PUT of `body` makes the change. A PUT of `back` takes it back, or else a DELETE."""

    title: str
    path: str
    body: Any
    back: Any = None


def _vpn(*sites: str) -> dict[str, Any]:
    return {"type": "mpls-udp", "sites": [{"switch": s, "local": _SITES[s]} for s in sites]}


KINDS_OF_CHANGE = (
    Kind("a route", _ROUTE, {"tunnel": "t0", "push": 16}),
    Kind("a label", f"{_SWITCH}/labels/999", {"swap": 16, "tunnel": "t0"}),
    Kind("an ECMP route", _ROUTE, {"paths": [{"tunnel": f"t{n}", "push": 16} for n in (0, 1)]}),
    Kind("a recursive route", _ROUTE, {"recursive": "11.0.0.1", "push": 16}),
    Kind("a route to a new gateway", _ROUTE, {"via": "10.1.0.77"}),
    Kind("a route in a VPN", f"{_SWITCH}/vrfs/blue/routes/10.9.0.0/24", {"via": "10.20.0.9"}),
    Kind(
        "a tunnel",
        f"{_SWITCH}/tunnels/new",
        {"type": "mpls-udp", "local": str(LOCAL), "remote": "203.0.113.9"},
    ),
    Kind(
        "an interface",
        f"{_SWITCH}/interfaces/new",
        {"port": 9, "vrf": "red", "addresses": "10.8.0.1/24"},
    ),
    Kind("a VPN site", "/v1/vpns/blue", _vpn(*_SITES), _vpn("s", "near")),
)


class Client:
    """One connection to a controller's REST API."""

    def __init__(self, url: str) -> None:
        self._address = url.partition("//")[2]
        self._connection, self._last_used = HTTPConnection(self._address), time.monotonic()

    def call(self, method: str, path: str, body: Any = None) -> Any:
        if time.monotonic() - self._last_used > 2:  # The server closes one that is idle.
            self._connection.close()
        self._connection.request(method, path, None if body is None else json.dumps(body))
        reply = self._connection.getresponse()
        data, self._last_used = json.load(reply), time.monotonic()
        require_equal(f"{method} {path}", data if reply.status >= 300 else None, None)
        return data

    def change(self, path: str, body: Any) -> float:
        """The milliseconds until every switch has it."""
        start = time.monotonic()
        reply = self.call("DELETE" if body is None else "PUT", path, body)
        taken = 1000 * (time.monotonic() - start)
        in_sync = all(each["in_sync"] for each in reply["switches"].values())
        require_equal(f"the change of {path}", (reply["changes"] > 0, in_sync), (True, True))
        return taken

    def writes(self) -> int:
        return int(self.call("GET", f"{_SWITCH}/status")["writes"])

    def wait_until_in_sync(self) -> None:
        while not all(each["in_sync"] for each in self.call("GET", "/v1/status")["switches"]):
            time.sleep(0.1)


def measure(folder: Path) -> Samples:
    """The two networks take turns."""
    samples = Samples()
    with ExitStack() as stack:
        shapes = {"small": Shape(100, 0, 4, KINDS), "large": LARGE}
        clients = {
            size: stack.enter_context(_running(folder / size, 9559 + n, _with_vpn(shape)))
            for n, (size, shape) in enumerate(shapes.items())
        }
        for kind in KINDS_OF_CHANGE * REPEATS:
            for size, client in clients.items():
                times = [
                    (client.change(kind.path, kind.body), client.change(kind.path, kind.back))
                    for _ in range(TIMES_A_REPEAT)
                ]
                for verb, each in zip(
                    ("Adding", "Deleting"), zip(*times, strict=True), strict=True
                ):
                    samples.setdefault(f"change.{size}.{verb} {kind.title}", []).append(
                        median(each)
                    )
    return samples


def recursion(folder: Path) -> Samples:
    """The writes that it takes to move the route beneath 100,000 recursive routes."""
    switch, samples = Shape(ROUTES).switch(), Samples()
    switch["interfaces"]["core"]["neighbors"][str(ROUTER + 1)] = "02:00:00:00:09:09"
    for label, route in enumerate(switch["routes"][1:], 16):
        del route["tunnel"]
        route |= {"recursive": {"address": "203.0.113.1", "vrf": "default"}, "push": [label]}
    switch["routes"].append({"prefix": "203.0.113.1/32", "via": str(ROUTER), "push": [16]})
    with _running(folder, 9559, lambda s: {"switches": {"s": s | switch}}) as client:
        for repeat in range(REPEATS):
            before, body = client.writes(), {"via": str(ROUTER + 1 - repeat % 2), "push": [16]}
            taken = client.change(f"{_SWITCH}/vrfs/default/routes/203.0.113.1/32", body)
            samples.setdefault("recursion.ms", []).append(taken)
            samples.setdefault("recursion.writes", []).append(client.writes() - before)
    return samples


Network = Callable[[dict[str, Any]], dict[str, Any]]


def _with_vpn(shape: Shape) -> Network:
    def network(connection: dict[str, Any]) -> dict[str, Any]:
        switches = {"s": shape.switch() | connection}
        for number, (name, address) in enumerate(_SITES.items()):
            core = {"port": 2, "addresses": f"{address}/24"}
            switch = switches.setdefault(name, {"interfaces": {"core": core}})
            customer = {"port": 3, "vrf": "blue", "addresses": f"10.2{number}.0.1/24"}
            switch["interfaces"]["customer"] = customer
        return {"switches": switches, "vpns": {"blue": _vpn("s", "near")}}

    return network


@contextmanager
def _running(folder: Path, port: int, network: Network) -> Iterator[Client]:
    folder.mkdir(exist_ok=True)
    address, file = f"127.0.0.1:{port}", folder / "n.json"
    file.write_text(json.dumps({"version": 1, **network(at_address({}, "builtin", address))}))
    with switch_process("builtin", address, {}, folder / "s.log"), controller(file) as running:
        client = Client(running.url)
        client.wait_until_in_sync()
        yield client
