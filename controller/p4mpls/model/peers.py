"""Finds what is at the other end, where the network file has both ends."""

from collections.abc import Mapping
from functools import cached_property

from p4mpls.model.network import Switch, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address


class Peers:
    """Finds a tunnel's far end, or an address's owner, among a network's switches."""

    def __init__(self, switches: Mapping[str, Switch]) -> None:
        self._switches = switches

    def far_end(self, tunnel: Tunnel) -> tuple[str, str] | None:
        """The switch, and its tunnel that receives from this one and no other.

        Each switch has its own names for VRFs, so the underlay only decides among several.
        """
        ends = self._tunnels.get((tunnel.carrier, tunnel.key, tunnel.destination, tunnel.local), {})
        return ends.get(tunnel.underlay) or next(iter(ends.values()), None)

    def owners(self, address: Address) -> list[str]:
        """The switches that have this address in an underlay, or whose tunnels hear this group."""
        return list(self._owners.get(address, ()))

    @cached_property
    def _tunnels(self) -> dict[object, dict[str, tuple[str, str]]]:
        found: dict[object, dict[str, tuple[str, str]]] = {}
        for name, switch in self._switches.items():
            for title, tunnel in switch.tunnels.items():
                ends = tunnel.carrier, tunnel.key, tunnel.local, tunnel.destination
                found.setdefault(ends, {})[tunnel.underlay] = name, title
        return found

    @cached_property
    def _owners(self) -> dict[Address, dict[str, None]]:
        owners: dict[Address, dict[str, None]] = {}
        for name, switch in self._switches.items():
            underlays = {DEFAULT_VRF, *(tunnel.underlay for tunnel in switch.tunnels.values())}
            links = (it for it in switch.interfaces.values() if it.enabled and it.vrf in underlays)
            addresses = [own.ip for interface in links for own in interface.addresses]
            for vrf in underlays & switch.vrfs.keys():
                addresses += switch.vrfs[vrf].loopbacks
            for address in (
                *switch.loopbacks,
                *addresses,
                *(t.local for t in switch.tunnels.values()),
            ):
                owners.setdefault(address, {})[name] = None
        return owners
