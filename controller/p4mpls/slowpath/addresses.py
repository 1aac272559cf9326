"""The addresses and groups that the switch answers to on a link, beside the link's own."""

from dataclasses import replace
from ipaddress import IPv4Interface, IPv6Address

from p4mpls.entries import links
from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link
from p4mpls.model.values import Address
from p4mpls.rib.rib import Rib

ALL_NODES, ALL_ROUTERS = IPv6Address("ff02::1"), IPv6Address("ff02::2")

_SOLICITED_NODES = IPv6Address("ff02::1:ff00:0").packed[:13]


def solicited_node(address: Address) -> IPv6Address:
    """The group that neighbour solicitations for this address go to (RFC 4291 2.7.1)."""
    return IPv6Address(_SOLICITED_NODES + address.packed[13:])


def unicast_on(routing: Rib, link: Link) -> list[Address]:
    """The link's own addresses, and the loopbacks that it borrows or that lie on its subnets."""
    loopbacks = routing.attached.loopbacks.get(link.config.vrf, ())
    borrowed = (each for each in loopbacks if link.config.unnumbered or link.facing(each))
    return [*(own.ip for own in link.addresses), *borrowed]


def with_borrowed_ipv4(routing: Rib, link: Link) -> Link:
    """The link as IGMP and IPCP see it: if unnumbered, with its VRF's first IPv4 loopback."""
    loopbacks = routing.attached.loopbacks.get(link.config.vrf, ()) * link.config.unnumbered
    borrowed = [IPv4Interface(each) for each in loopbacks if each.version == 4]
    return replace(link, addresses=(borrowed[0], *link.addresses)) if borrowed else link


def is_disabled(routing: Rib, link: Link) -> bool:
    """Whether the interface that now has this link's port and tags is disabled."""
    shut = (each for each in routing.attached.configured.values() if not each.config.enabled)
    return link.place not in routing.by_port and any(each.place == link.place for each in shut)


def anycast_on(plan: Plan, link: Link) -> list[Address]:
    """The subnet-router anycast addresses of the link, under this plan."""
    return links.anycast_on(plan.routing, link, plan.gateways)


def link_local(link: Link) -> Address | None:
    """The link's IPv6 link-local address. It has one if it has any IPv6 address."""
    return next((own.ip for own in link.addresses if own.version == 6 and own.is_link_local), None)


def source_toward(link: Link, peer: Address) -> Address | None:
    """The link's best address from which to answer `peer`: on its subnet, or else of its scope."""
    choices = [own for own in link.addresses if own.version == peer.version]
    choices.sort(key=lambda own: (peer not in own.network, own.is_link_local != peer.is_link_local))
    return choices[0].ip if choices else None


def is_echo_address(address: Address) -> bool:
    """Whether it is in 127/8, or the IPv4-mapped form of that, where MPLS echo requests go."""
    four = address.ipv4_mapped if isinstance(address, IPv6Address) else address
    return four is not None and four.packed[0] == 127
