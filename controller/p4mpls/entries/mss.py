"""Entries for the TCP MSS clamp. p4src/options/mss.p4 explains them."""

from collections.abc import Iterable

from p4mpls.entries.names import Names
from p4mpls.model.links import Link
from p4mpls.model.network import Interface
from p4mpls.p4runtime.tables import Entries, call, key

_NO_LIMIT = 0xFFFF


def _limit(interfaces: Iterable[Interface]) -> dict[str, int]:
    """The arguments of the clamp that is as strict as all of theirs; none if they have none."""
    settings = [each.tcp_mss for each in interfaces if each.tcp_mss]
    least = min((each for each in settings if isinstance(each, int)), default=_NO_LIMIT)
    return {"mss": least, "auto": "auto" in settings} if settings else {}


def interface_entries(names: Names, link: Link) -> Entries:
    if not (limit := _limit([link.config])):
        return {}
    arriving = key("mss_in", port=link.config.port, vlan=link.config.vlan_key)
    leaving = key("mss_out", interface=names.interfaces.of(link.name), tunnel=0)
    return {arriving: call("clamp_in", **limit), leaving: call("clamp_out", **limit)}


def tunnel_entries(names: Names, name: str) -> Entries:
    """For a tunnel whose packets take a second pass: the clamp of each interface under it."""
    routing = names.routing
    if not (limit := _limit(routing.links[way.interface].config for way in routing.exits(name))):
        return {}
    return {key("mss_out", interface=0, tunnel=names.tunnels.of(name)): call("clamp_out", **limit)}
