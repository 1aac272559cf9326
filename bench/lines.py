"""What is compared with what, the targets, and how the results are shown."""

from collections.abc import Iterator
from math import log10
from statistics import median
from typing import NamedTuple
from xml.sax.saxutils import escape

from changes import KINDS_OF_CHANGE
from common import Samples
from networks import KINDS
from nodes import HAS_THE_CORES, SWITCHES


class Line(NamedTuple):
    """The ratio of two figures' medians; or with no `beside`, one figure's median."""

    title: str
    unit: str
    ours: str
    beside: str = ""
    least: float | None = None
    most: float | None = None

    def value(self, samples: Samples) -> float:
        return median(samples[self.ours]) / (median(samples[self.beside]) if self.beside else 1)

    def margin(self, samples: Samples) -> float | None:
        """1 or more if the target is met."""
        if self.least:
            return self.value(samples) / self.least
        return self.most and self.most / max(self.value(samples), 1e-9)


def _lines(samples: Samples) -> Iterator[Line]:
    for case in ("head", "tail"):
        ours, title = f"wire.builtin.{case}", f"MPLS-in-UDP {case} over veths"
        yield Line(f"{title} / bare forwarder", "frames/s", ours, f"wire.ring.{case}", 0.8)
        yield Line(f"{title} / BMv2", "frames/s", ours, f"wire.bmv2.{case}", 25)
        names = f"wire.pseudowire.builtin.{case}", f"wire.pseudowire.ring.{case}"
        yield Line(f"Pseudowire {case} over veths / bare forwarder", "frames/s", *names, 0.8)
        names = f"wire.mpls-gre.builtin.{case}", f"wire.mpls-gre.ovs.{case}"
        yield Line(f"MPLS-in-GRE {case} over veths / Open vSwitch", "frames/s", *names, 1.5)
    yield Line("TCP stream / BMv2", "Mbit/s", "tcp.builtin", "tcp.bmv2", 15)
    yield Line("TCP stream / Linux, offloads off", "Mbit/s", "tcp.builtin", "tcp.linux", 0.8)
    ours, title = "tcp.builtin.offloads", "TCP stream with offloads"
    yield Line(f"{title} / Linux without", "Mbit/s", ours, "tcp.linux", 1.2)
    yield Line(f"{title} / Linux with", "Mbit/s", ours, "tcp.linux.offloads")
    served = {
        "aes-gcm": "over ESP with AES-GCM",
        "dtls": "over DTLS",
        "outer": "in outer fragments",
    }
    for kind, words in served.items():
        names = f"worker.{kind}", f"worker.{kind}.linux"
        yield Line(f"TCP {words}, by a service port / Linux", "Mbit/s", *names, 0.15)
    yield Line("From a worker's crash to the next packet", "s", "worker.restart", most=2)
    for kind, case in ((kind, case) for kind in KINDS for case in ("head", "tail")):
        title = f"{kind} {case} in memory / recvmmsg forwarder"
        yield Line(title, "frames/s", f"memory.{kind}.{case}", f"wire.mmsg.{case}", 7)
    for case in ("head", "tail", "transit"):
        names = f"memory.large.{case}", f"memory.small.{case}"
        yield Line(f"In memory, {case}: large / small network", "frames/s", *names, 0.5)
    yield Line("In memory, two threads / one", "frames/s", "threads.two", "threads.one", 1.7)
    yield Line("In memory, two switches / one", "frames/s", "threads.apart", "threads.one")
    yield Line("Loading BMv2 from JSON / bare finsy", "s", "load.bmv2.json", "load.bare", most=2)
    yield Line("Loading BMv2 from YAML / bare finsy", "s", "load.bmv2.yaml", "load.bare", most=4)
    yield Line(
        "Loading the built-in switch / BMv2", "s", "load.builtin.json", "load.bmv2.json", most=1
    )
    yield Line("Loading 200,000 / 20,000 routes", "s", "load.200000", "load.20000", most=12)
    yield Line("Their peak memory", "MB", "controller.200000", "controller.20000", most=12)
    yield from _changes(samples)
    yield Line("Moving the route beneath 100,000 others", "writes", "recursion.writes", most=10)
    yield Line("The time that it takes", "ms", "recursion.ms")
    for name, title in (("mac", "MAC address"), ("mtu", "path MTU")):
        names = f"writes.{name}.10000", f"writes.{name}.10"
        yield Line(f"A new {title}: 10,000 / 10 routes", "writes", *names, most=1)
    for target, title in (("builtin", "built-in switch"), ("bmv2", "BMv2")):
        ours, echo = f"icmp.{target}", f"echo.{target}"
        yield Line(f"ICMP errors / finsy echo, on {title}", "a second", ours, echo, 0.7)
        for name, words in (("median", "median"), ("p99", "99th percentile")):
            yield Line(f"Their delay on {title}, {words}", "ms", f"{ours}.{name}", f"{echo}.{name}")
    for name, words in (("load", "a load and an audit"), ("change", "a change of 20,000 routes")):
        yield Line(f"The slowest ARP reply in {words}", "ms", f"busy.{name}", most=100)
    for kind in ("aes-gcm", "aes-cbc", "dtls"):
        title = f"A secured tunnel, {kind} / finsy echo"
        yield Line(title, "packets/s", f"secured.{kind}", "echo.builtin")
    yield from _bgp()
    yield from _bfd()
    yield Line("Bringing up 50 / 5 switches", "s", "fleet.50", "fleet.5", most=3)
    for title, unit, name, most in (
        (
            f"Loading {SWITCHES} switches: two nodes / one",
            "s",
            "seconds",
            0.65 * HAS_THE_CORES or None,
        ),
        ("The busier node's processor time", "s", "cpu", 0.65),
        ("The larger node's peak memory", "MB", "memory", None),
    ):
        yield Line(title, unit, f"cluster.{name}.2", f"cluster.{name}.1", most=most)
    yield Line("From one node's death until the other serves all", "s", "cluster.takeover.2")
    yield Line(f"An idle node with {SWITCHES} switches", "% of a core", "cluster.idle.1")
    names = "replay.1000000", "replay.100000"
    yield Line("replay of a million / 100,000 frames", "s", *names, most=11)
    yield Line("Its peak memory", "MB", f"{names[0]}.memory", f"{names[1]}.memory", most=1.1)
    yield Line("replay's rate", "frames/s", "replay.rate", least=100_000)
    yield Line("replay of one frame / imports", "s", "replay.1", "replay.import", most=2)
    yield Line("An idle switch's memory", "MB", "idle.memory", most=100)
    yield Line("An idle switch's CPU", "%", "idle.cpu", most=0.1)
    yield Line("The controller's peak, large network", "MB", "controller.builtin.json", most=600)


def _bgp() -> Iterator[Line]:
    learning, withdrawal = (("bgp.ours." + n, "bgp.alone." + n) for n in ("learn", "withdraw"))
    yield Line("Learning 100,000 VPN routes / GoBGP alone", "s", *learning, most=1.5)
    yield Line("Withdrawing them / that time of GoBGP's", "s", withdrawal[0], learning[1], most=1.5)
    yield Line("Withdrawing them / GoBGP's own withdrawal", "s", *withdrawal)
    yield Line("The slowest ARP reply meanwhile", "ms", "bgp.ours.arp", most=100)
    yield Line("The slowest REST reply meanwhile", "ms", "bgp.ours.rest")
    yield Line("The controller's peak with them", "MB", "bgp.ours.memory")
    ours = "bgp.ours.update.many"
    yield Line("One BGP update: 100,000 / 100 routes", "ms", ours, "bgp.ours.update.few", most=3)
    yield Line("That update / GoBGP alone", "ms", ours, "bgp.alone.update.many")
    for what, unit, most in (("memory", "MB", 1.05), ("ids", "ids", 1), ("entries", "entries", 1)):
        names = f"flaps.{what}.after", f"flaps.{what}.before"
        yield Line(f"A BGP peer's 20 flaps: {what} after / before", unit, *names, most=most)


def _bfd() -> Iterator[Line]:
    for size, routes in (("few", "100 routes"), ("many", "100,000 routes")):
        title = f"Loss in a silent cut at 50 ms x 3, {routes}"
        yield Line(title, "ms", f"bfd.cut.{size}", most=250)
        yield Line(f"Loss when a port goes down, {routes}", "ms", f"bfd.port.{size}", most=50)
    names = "bfd.writes.many", "bfd.writes.few"
    yield Line("A failover: 100,000 / 100 routes", "writes", *names, most=1)
    busy = {"load": "a large load", "audit": "an audit", "punts": "a flood of punts"}
    for name, words in (busy | {"service": "a flood of the service port"}).items():
        title = f"BFD sessions of 200 that outlast {words}"
        yield Line(title, "sessions", f"bfd.steady.{name}", least=200)


def _changes(samples: Samples) -> Iterator[Line]:
    """Of adding and deleting each kind, the one with the higher ratio. The worst comes first."""
    lines = []
    for kind in KINDS_OF_CHANGE:
        titles = (f"{verb} {kind.title}" for verb in ("Adding", "Deleting"))
        both = [
            Line(
                f"{each}: large / small network",
                "ms",
                f"change.large.{each}",
                f"change.small.{each}",
                most=3,
            )
            for each in titles
            if f"change.large.{each}" in samples
        ]
        lines += sorted(both, key=lambda line: line.value(samples))[-1:]
    return iter(sorted(lines, key=lambda line: -line.value(samples)))


def measured(samples: Samples) -> list[Line]:
    return [
        line for line in _lines(samples) if {line.ours, line.beside or line.ours} <= samples.keys()
    ]


def _number(value: float) -> str:
    return f"{value / 1e6:.3g}M" if value >= 999_500 else f"{float(f'{value:.3g}'):,.10g}"


def _spread(values: list[float]) -> str:
    least, most = _number(min(values)), _number(max(values))
    return _number(median(values)) + f" ({least} to {most})" * (least != most)


def table(samples: Samples) -> str:
    rows = ["| Measure | Unit | Figure | Beside | Ratio | Target |", "|---|---|---|---|---|---|"]
    for line in measured(samples):
        bound, margin = line.least or line.most, line.margin(samples)
        target = f"{'≥' if line.least else '≤'} {_number(bound)}" if bound else ""
        target += ", **missed**" * (margin is not None and margin < 1)
        beside = (
            (_spread(samples[line.beside]), _number(line.value(samples)))
            if line.beside
            else ("", "")
        )
        cells = line.title, line.unit, _spread(samples[line.ours]), *beside, target
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def plot(samples: Samples) -> str:
    """A bar for each target, from the line where it is just met, on a logarithmic scale."""
    bars = [(line.title, m) for line in measured(samples) if (m := line.margin(samples))]
    height, zero, parts = 18 * len(bars) + 44, 480, []
    for times in (0.5, 1, 2, 4, 8):
        x = round(zero + 300 * log10(times))
        parts.append(
            f'<path d="M{x} 22V{height - 8}" stroke="{"#333" if times == 1 else "#ddd"}"/>'
        )
        words = "target" if times == 1 else f"{times}x"
        parts.append(f'<text x="{x}" y="16" text-anchor="middle">{words}</text>')
    for row, (title, margin) in enumerate(bars):
        y, width = 40 + 18 * row, round(300 * log10(min(max(margin, 0.4), 9)))
        parts.append(f'<text x="350" y="{y}" text-anchor="end">{escape(title)}</text>')
        colour = "#2a7" if margin >= 1 else "#c33"
        parts.append(
            f'<path d="M{zero} {y - 4}h{width or 1}" stroke="{colour}" stroke-width="12"/>'
        )
    size = f'width="780" height="{height}"'
    start = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([start, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])
