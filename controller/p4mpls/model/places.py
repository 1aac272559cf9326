"""The names by which a switch's routes and labels are known."""

from typing import NamedTuple

from p4mpls.model.values import Subnet


class RoutePlace(NamedTuple):
    """A route's name: its VRF and prefix."""

    vrf: str
    prefix: Subnet


class LabelPlace(NamedTuple):
    """A label's name: its label space, which is None for the switch's own, and its value."""

    space: str | None
    label: int


def encoded(name: str) -> str:
    """A name as one step of a path. No name has a percent sign, so this can be undone."""
    return name.replace("/", "%2F")
