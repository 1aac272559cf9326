"""The entry that tells the pipeline of its service port, and which switches have use for one."""

from collections.abc import Iterable

from p4mpls.entries.names import Names
from p4mpls.model.network import Switch, Tunnel
from p4mpls.model.targets import chip_of
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.tables import Entries, call, key

# The worker's punts on Tofino, by the half of the pipeline that makes them.
_FROM_INGRESS = (Reason.VERIFY_CHECKSUM, Reason.REASSEMBLY)
_FROM_EGRESS = (Reason.MAKE_CHECKSUM, Reason.FRAGMENTATION, Reason.OUTER_FRAGMENTATION)


def service_entries(names: Names, port: int) -> Entries:
    """They are no part of a plan, since a trace or a replay has no worker."""
    if "from_worker" not in names.sizes:
        return {key("service_port"): call("set_service_port", present=1, port=port)}
    return {
        key("from_worker", port=port): call("believe"),
        **{key("punt_way", reason=each): call("to_worker", port=port) for each in _FROM_INGRESS},
        **{key("mirror_way", reason=each): call("mirror_to_worker") for each in _FROM_EGRESS},
    }


def needs_service(switch: Switch, tunnels: Iterable[Tunnel]) -> bool:
    """Whether any of these tunnels asks for work on each packet, which the pipeline cannot do."""
    sums = bool(chip_of(switch.p4runtime.target))
    return any(
        each.security or each.fragments == "outer" or each.reassemble or (sums and each.sums_udp)
        for each in tunnels
    )
