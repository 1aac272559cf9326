"""The slow path, with every protocol registered."""

from typing import Any

from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.codes import SECURED, Reason
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.ppp.links import PppLinks
from p4mpls.protocols.secured_tunnels import SecuredTunnels
from p4mpls.slowpath.dispatch import Dispatcher


class SlowPath(Dispatcher):
    """Handles all of one switch's punted packets, those of PPP, ESP and DTLS too."""

    def __init__(self, plan: Plan, probing: bool = False, keyring: Keyring | None = None) -> None:
        super().__init__(plan, probing)
        self.ppp = PppLinks(self.paths, self.tunnels, self.drops, probing)
        self.register(self.ppp, Reason.PPP_CONTROL)
        self.secured = SecuredTunnels(
            keyring or Keyring(), self.tunnels, self.oversize, self.drops, probing
        )
        self.register(self.secured, *SECURED)

    def of_tunnel(self, name: str) -> dict[str, Any]:
        return super().of_tunnel(name) | self.secured.status(name)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"ppp": self.ppp.statuses()}
