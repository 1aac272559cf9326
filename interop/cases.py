"""Every combination of encapsulation, IP versions and check, and those that Linux cannot do."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

from checks import checks_for
from encapsulations import ENCAPSULATIONS
from testbed import VERSIONS, Testbed
from with_frr import vpn
from with_openssl import dtls
from with_pppd import ppp

# The reason, by a regular expression for the whole name of a case. The first match counts.
_LINUX_CANNOT = {
    r"mpls-.* guest-core-mtu": "Linux does not pass a tunnel's path MTU on to a labelled route",
    r".*-over-6 fragments-in": "Linux does not fragment a tunnel's outer IPv6 packet",
    r"gre .-over-6 keepalive": "Linux's ip6gre sends no packet whose source is its far end",
}


@dataclass(frozen=True)
class Case:
    name: str
    run: Callable[[Testbed], str]

    @property
    def why_linux_cannot(self) -> str | None:
        reasons = (why for names, why in _LINUX_CANNOT.items() if re.fullmatch(names, self.name))
        return next(reasons, None)


def _case(name: str, check: Callable[..., str], *arguments: object) -> Case:
    return Case(name, lambda bed: check(bed, *arguments))


def _cases() -> Iterator[Case]:
    for way, inner in product(ENCAPSULATIONS, VERSIONS):
        for check in checks_for(way):
            name = f"{way.name} {inner}-over-{way.outer} {check.__name__.replace('_', '-')}"
            yield _case(name, check, way, inner)
    for role in ("client", "server"):
        for inner, outer in ((6, 4), (4, 6)):
            yield _case(f"dtls {inner}-over-{outer} openssl-{role}", dtls, role, inner, outer)
        yield _case(f"ppp pppd-{role}", ppp, role)
    yield _case("bgp-vpn frr", vpn)


CASES = list(_cases())
