"""Says of a switch's BGP peers and routes how they are doing. docs/bgp.md describes the rows."""

import time
from typing import Any

from p4mpls.model.values import known_prefix
from p4mpls.protocols.bgp.attributes import ORIGINS
from p4mpls.protocols.bgp.importing import Importer
from p4mpls.protocols.bgp.received import Path, Received
from p4mpls.protocols.bgp.sessions import SessionState
from p4mpls.protocols.bgp.speaker import Speaker
from p4mpls.rib.bgp_source import router_id
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot
from p4mpls.rib.table import Candidate, Source

Row = dict[str, Any]
# A received route's peer, family, RD, first address and length.
RouteKey = tuple[str, str, str, int, int]


class BgpStatus:
    """The part of a learner that answers the operator."""

    received: Received
    importer: Importer
    speakers: dict[str | None, Speaker]

    @property
    def rib(self) -> Rib:
        raise NotImplementedError

    def summary(self) -> Row:
        bgp, troubles = self.rib.switch.bgp, (each.trouble for each in self.speakers.values())
        return {
            "as": bgp.asn if bgp else None,
            "router_id": str(router_id(self.rib.switch)),
            "labels": dict(self.rib.bgp_labels),
            "no_room": len(self.importer.lacks),
            "error": "; ".join(dict.fromkeys(filter(None, troubles))) or None,
        }

    def peers(self) -> list[Row]:
        bgp, rows, no_room = self.rib.switch.bgp, [], self.importer.left_out
        for name, peer in bgp.peers.items() if bgp else ():
            speaker = self.speakers.get(peer.vrf) if peer.enabled else None
            state = (speaker and speaker.states.get(name)) or SessionState()
            tables = [t for each in peer.spoken if (t := self.received.tables.get((name, each)))]
            since = state.since
            rows.append(
                {
                    "name": name,
                    "address": str(peer.address),
                    "as": peer.asn,
                    "vrf": peer.vrf,
                    "description": peer.description,
                    "families": list(peer.spoken),
                    "state": state.state if peer.enabled else "disabled",
                    "uptime": None if since is None else round(time.monotonic() - since),
                    "received": sum(len(table.paths) for table in tables),
                    "accepted": sum(table.accepted for table in tables),
                    "installed": sum(table.installed for table in tables),
                    "no_room": no_room[name],
                    "stale": sum(table.stale for table in tables),
                    "announced": speaker.announced(name) if speaker and since is not None else 0,
                    "flaps": state.flaps,
                    "last_error": (speaker and speaker.trouble) or state.last_error,
                }
            )
        return rows

    def keys(self, only_left_out: bool = False) -> list[RouteKey]:
        """Of all received routes, or of those that some VRF does not forward by; in no order."""
        tables = self.received.tables.items()
        if only_left_out:
            return [
                place + nlri
                for place, table in tables
                for nlri, path in table.paths.items()
                if path.uses < (len(path.vrfs) or 1)
            ]
        return [place + nlri for place, table in tables for nlri in table.paths]

    def route(self, key: RouteKey) -> list[Row]:
        """A row for each VRF that a route is offered to, or else one that says why to none."""
        table = self.received.tables.get(key[:2])
        if table is None or (path := table.paths.get(key[2:])) is None:
            return []
        attributes, prefix = path.shared.attributes, (table.kind.version, *key[3:])
        row = {
            "peer": table.name,
            "family": table.family,
            "rd": key[2] or None,
            "prefix": str(known_prefix(*prefix)),
            "vrf": None,
            "next_hop": attributes.next_hop,
            "labels": list(path.labels),
            "encapsulations": list(dict.fromkeys(each.text for each in attributes.encapsulations)),
            "targets": list(attributes.targets),
            "as_path": attributes.as_numbers,
            "origin": ORIGINS[attributes.origin],
            "local_pref": attributes.preference,
            "med": attributes.med,
            "communities": [f"{each >> 16}:{each & 0xFFFF}" for each in attributes.communities],
            "stale": path.epoch != table.epoch,
        }
        reasons = {vrf: self._reason((vrf, *prefix), path) for vrf in path.vrfs}
        refusal = path.shared.refusal or "its prefix is not in the peer's accept"
        verdicts = reasons.items() or [(None, refusal)]
        return [row | {"vrf": vrf, "installed": not why, "reason": why} for vrf, why in verdicts]

    def peers_of(self, slot: Slot) -> list[str]:
        """The peers whose paths the RIB's BGP route for a prefix is made of."""
        offered = self.received.offers.get(slot, ())
        paths = self.importer.installed.get(slot) or self.importer.best(self.rib, slot, offered)
        return list(dict.fromkeys(path.shared.table.name for path in paths))

    def _reason(self, slot: Slot, path: Path) -> str | None:
        rib, importer = self.rib, self.importer
        if path in importer.installed.get(slot, ()):
            return None
        if problem := importer.problem(rib, slot, path):
            return problem
        if path not in (chosen := importer.best(rib, slot, self.received.offers[slot])):
            shared = chosen[0].shared
            return (
                f"the path from {shared.table.name!r} by {shared.attributes.next_hop} is preferred"
            )
        if lack := importer.lacks.get(slot):
            return f"there is no room for it in the pipeline ({lack.what})"
        if slot in rib.attached.addresses:
            return "it is the switch's own address"
        best, own = rib.best(slot), rib.route_table.get(slot, Source.BGP)
        if best and best is not own:
            source = best.source if isinstance(best, Candidate) else Source.CONNECTED
            return f"the {source.text} route is preferred"
        return (own and rib.resolutions[own.paths].problem) or "it is about to be installed"
