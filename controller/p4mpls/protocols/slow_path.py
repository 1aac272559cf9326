"""The slow path, with every protocol registered."""

import time
from typing import Any, Protocol

from p4mpls.entries.plan import Plan
from p4mpls.model.service_port import ServicePort
from p4mpls.p4runtime.codes import SECURED, SERVICES, Reason
from p4mpls.p4runtime.externs import Rate
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.protocols.bfd.sessions import BfdSessions
from p4mpls.protocols.injection import Injector
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.ping.mtu_probing import MtuProbing
from p4mpls.protocols.ping.probes import Probes
from p4mpls.protocols.ping.responder import Responder
from p4mpls.protocols.ppp.links import PppLinks
from p4mpls.protocols.secured_tunnels import SecuredTunnels
from p4mpls.slowpath.dispatch import Dispatcher
from p4mpls.slowpath.punt import Effects
from p4mpls.slowpath.punt_rates import punt_rates


class Card(Protocol):
    """Looks after a service port. `config` is None while the switch has none."""

    config: ServicePort | None

    def status(self) -> dict[str, Any] | None: ...

    def seal(self, tunnel: int, packet: bytes, now: float) -> None: ...


class SlowPath(Dispatcher):
    """Handles all of one switch's punted packets, those of BFD, PPP, ESP and DTLS too."""

    def __init__(self, plan: Plan, probing: bool = False, keyring: Keyring | None = None) -> None:
        super().__init__(plan, probing)
        self.ppp = PppLinks(self.paths, self.tunnels, self.drops, probing)
        self.register(self.ppp, Reason.PPP_CONTROL)
        self.secured = SecuredTunnels(
            keyring or Keyring(), self.tunnels, self.oversize, self.drops, probing
        )
        self.register(self.secured, *SECURED)
        self.bfd = BfdSessions(self.paths, self.neighbors, probing)
        self.register(self.bfd)
        self.card: Card | None = None

        def calendar(now: float) -> float:
            return time.time() if probing else now

        self.injector = Injector(
            lambda: self._plan, self.neighbors, lambda: self.ppp.agreed, self._seal
        )
        self.responder = Responder(self, calendar)
        self.probes = Probes(self, self.injector, calendar)
        self.listeners.append(self.probes.hear)
        self._mtu_probing = MtuProbing(self.probes, self.tunnels, probing)
        self.register(self._mtu_probing)

    def _handle(self, punt: Punt, now: float) -> Effects:
        if self.responder.takes(punt):
            return self.responder.handle(punt, now)
        if self.bfd.is_unsent(punt):
            return self.neighbors.seek(self._neighbor(punt), now)
        return self.bfd.handle(punt, now) if self.bfd.claims(punt) else super()._handle(punt, now)

    def punt_setup(self) -> tuple[dict[tuple[str, int], Rate | None], int | None]:
        """The rates of the punt meters, and the service port if one is in use."""
        rates = punt_rates(routing := self._plan.routing) | self.bfd.rates
        if not (self.card and self.card.config):
            return rates, None
        limited = SECURED if routing.switch.secured_rate else ()
        lifted = [reason for reason in SERVICES if reason not in limited]
        cells = ((meter, r) for meter in ("ingress_punts", "egress_punts") for r in lifted)
        return rates | dict.fromkeys(cells), self.card.config.port

    def of_tunnel(self, name: str) -> dict[str, Any]:
        known = super().of_tunnel(name) | self.secured.status(name) | self.bfd.of_tunnel(name)
        return known | self._mtu_probing.status(name)

    def summary(self) -> dict[str, Any]:
        card = self.card and self.card.status()
        return super().summary() | {"ppp": self.ppp.statuses(), "service_port": card}

    def _seal(self, tunnel: int, packet: bytes, now: float, effects: Effects) -> None:
        if self.card and self.card.config:
            self.card.seal(tunnel, packet, now)
        else:
            effects.packets += self.secured.seal(tunnel, packet, now)
