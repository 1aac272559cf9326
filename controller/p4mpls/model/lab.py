"""The `lab` section of a network file: the Linux machines around the switches, and the links."""

from typing import Annotated, Any

from p4mpls.model import spellings
from p4mpls.model.section import Described, keyed_by
from p4mpls.model.values import (
    Flag,
    Group,
    Host,
    InterfaceAddress,
    Many,
    Name,
    Prefix,
    Text,
    integer,
    read_name,
)


class LinuxRoute(Described):
    """A route of a lab's host or router."""

    prefix: Prefix
    via: Many[Host]
    source: Host | None = None

    @classmethod
    def _in_plain_form(cls, data: dict[str, Any], causes: dict[Any, str]) -> dict[str, Any]:
        return spellings.default_route(data, causes)


class Machine(Described):
    """A Linux host or router in a lab."""

    interfaces: Annotated[dict[Name, Many[InterfaceAddress]], keyed_by(read_name)]
    routes: Many[LinuxRoute] = ()
    groups: Many[Group] = ()
    drops_icmp: Flag = False
    # The text of a bird.conf.
    bird: Text | None = None


class Lab(Described):
    """A lab's machines, links and checks."""

    hosts: Annotated[dict[Name, Machine], keyed_by(read_name)] = {}
    routers: Annotated[dict[Name, Machine], keyed_by(read_name)] = {}
    links: Many[Many[Text]] = ()
    mtus: Annotated[dict[Text, Annotated[int, integer(68, 16000)]], keyed_by(str)] = {}
    checks: Many[Text] = ()

    @property
    def machines(self) -> dict[str, Machine]:
        return self.hosts | self.routers


def split_end(end: str) -> tuple[str, str]:
    """The node and the interface that one end of a link names."""
    node, _, interface = end.partition(".")
    return node, interface
