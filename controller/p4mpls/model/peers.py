"""Finds what is at the other end, where the network file has both ends."""

from collections.abc import Mapping
from functools import cached_property

from p4mpls.model.network import Switch, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address


class Peers:
    def __init__(self, switches: Mapping[str, Switch]) -> None:
        self._switches = switches

    def far_end(self, tunnel: Tunnel) -> tuple[str, str] | None:
        """The switch, and its tunnel that receives from this one and no other."""
        return self._tunnels.get((tunnel.carrier, tunnel.key, tunnel.destination, tunnel.local))

    def owners(self, address: Address) -> list[str]:
        """The switches that have this address in `default`, or whose tunnels hear this group."""
        return list(self._owners.get(address, ()))

    @cached_property
    def _tunnels(self) -> dict[object, tuple[str, str]]:
        return {
            (tunnel.carrier, tunnel.key, tunnel.local, tunnel.destination): (name, title)
            for name, switch in self._switches.items()
            for title, tunnel in switch.tunnels.items()
        }

    @cached_property
    def _owners(self) -> dict[Address, dict[str, None]]:
        owners: dict[Address, dict[str, None]] = {}
        for name, switch in self._switches.items():
            interfaces = (each for each in switch.interfaces.values() if each.vrf == DEFAULT_VRF)
            addresses = [own.ip for interface in interfaces for own in interface.addresses]
            for address in (
                *switch.loopbacks,
                *addresses,
                *(t.local for t in switch.tunnels.values()),
            ):
                owners.setdefault(address, {})[name] = None
        return owners
