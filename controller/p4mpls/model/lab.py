"""The `lab` section of a network file: the Linux machines around the switches, and the links."""

from typing import Annotated

from p4mpls.model.section import Section, keyed_by
from p4mpls.model.values import Host, InterfaceAddress, Many, Name, Prefix, Text, read_name


class LinuxRoute(Section):
    prefix: Prefix
    via: Many[Host]
    source: Host | None = None


class Machine(Section):
    interfaces: Annotated[dict[Name, Many[InterfaceAddress]], keyed_by(read_name)]
    routes: Many[LinuxRoute] = ()


class Lab(Section):
    description: Text = ""
    hosts: Annotated[dict[Name, Machine], keyed_by(read_name)] = {}
    routers: Annotated[dict[Name, Machine], keyed_by(read_name)] = {}
    links: Many[Many[Text]] = ()

    @property
    def machines(self) -> dict[str, Machine]:
        return self.hosts | self.routers


def split_end(end: str) -> tuple[str, str]:
    """The node and the interface that one end of a link names."""
    node, _, interface = end.partition(".")
    return node, interface
