"""A switch's interfaces and own addresses, and the neighbours that they reach directly."""

from collections.abc import Mapping

from p4mpls.model.links import Link, Neighbor, make_link
from p4mpls.model.network import NextHop, Switch
from p4mpls.model.values import DEFAULT_VRF, Address, broadcast_of
from p4mpls.rib.slots import Slot, host_slot, slot_of


class Attached:
    """One switch's interfaces, own addresses and connected routes.

    It never changes: a change of an interface or a loopback makes another.

    `configured` has every interface, and `links` only those that are enabled. `earlier` has links
    that may be used again.
    """

    def __init__(self, name: str, switch: Switch, earlier: Mapping[str, Link]) -> None:
        self.configured: dict[str, Link] = {}
        for title, config in switch.interfaces.items():
            old = earlier.get(title)
            is_same = old is not None and old.config is config
            self.configured[title] = old if old and is_same else make_link(name, title, config)
        self.links = {title: link for title, link in self.configured.items() if link.config.enabled}
        # By port and VLAN, which is 0 for untagged frames.
        self.by_port = {link.place: link for link in self.links.values()}
        self.loopbacks = {vrf: each.loopbacks for vrf, each in switch.vrfs.items()}
        self.loopbacks[DEFAULT_VRF] = (*switch.loopbacks, *self.loopbacks.get(DEFAULT_VRF, ()))
        # A VRF's routable addresses, as an ordered set with loopbacks first.
        self.own = {DEFAULT_VRF: dict[Address, None]()}
        self.own |= {vrf: dict.fromkeys(each) for vrf, each in self.loopbacks.items()}
        self.in_vrf: dict[str, list[Link]] = {}
        # The connected routes; and those that there would be with every interface enabled.
        self.subnets: dict[Slot, Link] = {}
        self.configured_subnets: dict[Slot, Link] = {}
        # Every routable address, enabled or not.
        self.addresses = {host_slot(vrf, a) for vrf, each in self.loopbacks.items() for a in each}
        for link in self.configured.values():
            vrf = link.config.vrf
            self.in_vrf.setdefault(vrf, []).append(link)
            for address, subnet in link.routable:
                self.addresses.add(host_slot(vrf, address))
                self.configured_subnets.setdefault(slot := slot_of(vrf, subnet), link)
                if link.config.enabled:
                    self.own.setdefault(vrf, {})[address] = None
                    self.subnets.setdefault(slot, link)
        self.vrfs = frozenset((*self.loopbacks, *self.in_vrf))

    def owns(self, vrf: str, address: Address) -> bool:
        return address in self.own.get(vrf, ())

    def is_configured(self, vrf: str, address: Address) -> bool:
        """Whether a routable address is the switch's own, or would be if it were enabled."""
        return host_slot(vrf, address) in self.addresses

    def is_broadcast(self, vrf: str, address: Address) -> bool:
        subnets = (own.network for link in self.in_vrf.get(vrf, ()) for own in link.addresses)
        return any(address == broadcast_of(subnet) for subnet in subnets)

    def source_on(self, link: Link, neighbor: Address) -> Address | None:
        """The address from which to ask for a neighbour, which need not lie on a subnet."""
        if facing := link.facing(neighbor):
            return facing
        own = (*(each.ip for each in link.addresses), *self.own.get(link.config.vrf, ()))
        return next((each for each in own if each.version == neighbor.version), None)

    def neighbor(self, hop: NextHop, vrf: str) -> Neighbor:
        """The neighbour that `via` names. Raises ValueError unless there is exactly one."""
        assert hop.via is not None
        via, interface = hop.via, hop.interface
        links = [self.configured[interface]] if interface else self.in_vrf.get(vrf, [])
        found = [link for link in links if link.facing(via)]
        # An interface that is shut may keep an address that has been given to another.
        found = [link for link in found if link.config.enabled] or found[:1]
        if len(found) == 1:
            return found[0].neighbor(via)
        if found:
            names = " and ".join(repr(link.name) for link in found)
            raise ValueError(f"'{via}' is on the subnets of {names}; add interface to choose")
        if any(link.owns(via) or self.owns(link.config.vrf, via) for link in links):
            raise ValueError(f"'{via}' is the switch's own address")
        if interface and hop.onlink:
            if self.source_on(links[0], via) is None and not links[0].config.ppp:
                cause = f"the VRF {links[0].config.vrf!r} has no IPv{via.version} address"
                raise ValueError(f"'{via}' cannot be asked for, since {cause}")
            return links[0].neighbor(via)
        if interface:
            cause = "add onlink: true if it is a neighbour there all the same"
            raise ValueError(f"'{via}' is on no subnet of interface {interface!r}; {cause}")
        cause = f"'{via}' is on no connected subnet of the VRF {vrf!r}"
        if elsewhere := [link.name for link in self.configured.values() if link.facing(via)]:
            cause += f"; to leave that VRF, add interface: {elsewhere[0]}"
        raise ValueError(cause)
