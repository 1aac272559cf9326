"""Every combination of encapsulation, IP versions and check, and those that Linux cannot do."""

import re
from dataclasses import dataclass

from checks import Check, checks_for
from encapsulations import ENCAPSULATIONS, Encapsulation
from testbed import VERSIONS, Testbed

# The reason, by a regular expression for the whole name of a case. The first match counts.
_LINUX_CANNOT = {
    r"mpls-.* guest-core-mtu": "Linux does not pass a tunnel's path MTU on to a labelled route",
    r".*-over-6 fragments-in": "Linux does not fragment a tunnel's outer IPv6 packet",
}


@dataclass(frozen=True)
class Case:
    way: Encapsulation
    inner: int
    check: Check

    @property
    def name(self) -> str:
        check = self.check.__name__.replace("_", "-")
        return f"{self.way.name} {self.inner}-over-{self.way.outer} {check}"

    @property
    def why_linux_cannot(self) -> str | None:
        reasons = (why for names, why in _LINUX_CANNOT.items() if re.fullmatch(names, self.name))
        return next(reasons, None)

    def run(self, bed: Testbed) -> str:
        return self.check(bed, self.way, self.inner)


CASES = [
    Case(way, inner, check)
    for way in ENCAPSULATIONS
    for inner in VERSIONS
    for check in checks_for(way)
]
