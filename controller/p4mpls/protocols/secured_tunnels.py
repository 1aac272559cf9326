"""Serves a switch's secured tunnels from its punts, and says how they are."""

from collections import Counter
from dataclasses import replace
from typing import Any

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.secured_ends import HANDSHAKE_BYTES as HANDSHAKE_BYTES
from p4mpls.protocols.secured_ends import Protect, SecuredEnds
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.soft_state import SoftState


class SecuredTunnels(SecuredEnds):
    """Encrypts and decrypts for each secured tunnel of a plan.

    Without `probing`, only a packet starts a handshake.
    """

    def __init__(
        self,
        keyring: Keyring,
        state: SoftState,
        oversize: Oversize,
        drops: Counter[str],
        probing: bool,
    ) -> None:
        super().__init__(keyring.protect, oversize, probing)
        self.keyring, self._drops = keyring, drops
        # How many more packets the pipeline has handed over than it has been handed back.
        self.kept = 0

    def adopt(
        self, plan: Plan, effects: Effects | None = None, delta: PlanDelta | None = None
    ) -> None:
        known = plan.routing.switch.tunnels
        names = {*self.tunnels, *delta.rib.tunnels} if delta else known
        tunnels = {
            name: (tunnel, plan.vrfs.of(tunnel.underlay))
            for name in sorted(names)
            if (tunnel := known.get(name)) and tunnel.security and tunnel.enabled
        }
        if not delta or tunnels != self.tunnels:
            self.configure(tunnels)

    def protect_by(self, protect: Protect) -> None:
        """Give up all keys and sessions, and make the tunnels' ends anew in this way."""
        self._protect, self.protections = protect, {}
        self.configure(self.tunnels)

    def handle(self, punt: Punt, now: float) -> Effects:
        try:
            made = self.job(punt).serve(punt, now)
        except Drop as drop:
            self._drops[drop.reason] += 1
            made = []
        if made and punt.reason == Reason.ENCRYPTION:  # Its fragments count as one.
            made[0] = replace(made[0], handed_back=True)
        self.kept += 1 - sum(each.handed_back for each in made)
        self.follow(effects := Effects())
        effects.packets += made
        return effects

    def shed(self) -> None:
        self._drops["secured_queue_full"] += 1
        self.kept += 1

    def tick(self, now: float, effects: Effects) -> None:
        self.run_timers(now)
        self.follow(effects)

    def status(self, name: str) -> dict[str, Any]:
        if (protection := self.protections.get(name)) is None:
            return {}
        esp = self.tunnels[name][0].esp
        kind = {"protocol": "esp", "cipher": esp.cipher} if esp else {"protocol": "dtls"}
        health = {"ready": protection.lacks is None, "trouble": protection.trouble}
        return {"security": kind | health | protection.facts()}
