"""What a switch with `target: tofino` cannot do, or does only at a cost."""

from collections.abc import Iterator

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import Switch
from p4mpls.model.section import Section

# These agree with p4src/tna/target.p4. A port's number is 128 times its pipe, plus its place there.
_TOFINO1_CPU_PORTS = (192, 320)
_TOFINO2_CPU_PORT = 0
_PORTS_A_PIPE = 128
# Stratum's default frame size, less the Ethernet header and the frame check sequence.
_LARGEST_MTU = 10240 - 18
# The most labels that the chip pushes, or swaps to.
TOFINO_PUSH = 4


def tofino_faults(switch: Switch) -> Iterator[Fault]:
    cpu, at = switch.p4runtime.cpu_port, ("p4runtime", "cpu_port")
    choices = "192 for a Tofino 1 with two pipes, 320 with four, or 0 for a Tofino 2"
    if cpu is None:
        cause = f"not set, so 320 is taken; a wrong one loses oversize packets. It is {choices}"
        yield Fault(at, cause, warning=True)
    elif cpu == _TOFINO2_CPU_PORT:
        cause = "Stratum refuses port 0 in a mirror session; this needs a server that takes it"
        yield Fault(at, cause, warning=True)
    elif cpu not in _TOFINO1_CPU_PORTS:
        yield Fault(at, f"{cpu} is no PCIe port of the chip; that is {choices}")

    for name, interface in switch.interfaces.items():
        port = interface.port
        if port != switch.p4runtime.punt_port and not _is_data_port(port, cpu == _TOFINO2_CPU_PORT):
            cause = f"{port} is no data port of the chip; give the SDK's number, not the panel's"
            yield Fault(("interfaces", name, "port"), cause)
        if interface.mtu > _LARGEST_MTU:
            cause = f"{interface.mtu} is above {_LARGEST_MTU}, the most that a port takes"
            yield Fault(("interfaces", name, "mtu"), cause)

    for path, value in _left_out(switch):
        cause = "does not fit in the Tofino pipeline; use the target builtin or bmv2"
        yield Fault(path, f"{value} {cause}")

    yield from _label_faults(switch)
    for name, tunnel in switch.tunnels.items():
        if tunnel.sums_udp:
            cause = (
                "Tofino cannot sum a payload, so every packet of this tunnel goes through the"
                " controller, metered; set udp_checksum: false at both ends (RFC 7510 section 3.1)"
            )
            yield Fault(("tunnels", name, "udp_checksum"), cause, warning=True)


def _label_faults(switch: Switch) -> Iterator[Fault]:
    stacks: list[tuple[KeyPath, tuple[int, ...]]] = [
        (("routes", index, "push"), route.push) for index, route in enumerate(switch.routes)
    ]
    for label, entry in switch.labels.items():
        stacks.append((("labels", str(label), "swap"), entry.swap))
        tunnel = switch.tunnels.get(entry.tunnel or "")
        if tunnel and not tunnel.carries_ip and not entry.labels:
            cause = (
                f"where this is the last label, Tofino drops the packet for {entry.tunnel!r},"
                " and puts no explicit null in its place; swap to label 0 or 2 for that"
            )
            yield Fault(("labels", str(label), "tunnel"), cause, warning=True)
    for path, labels in stacks:
        if len(labels) > TOFINO_PUSH:
            cause = f"{list(labels)} has {len(labels)} labels; the most on Tofino is {TOFINO_PUSH}"
            yield Fault(path, cause)


def _left_out(switch: Switch) -> Iterator[tuple[KeyPath, str]]:
    """The keys that need a control of p4src/options/."""
    yield from _not_default((), switch, "label_spaces", "ttl_mode", "max_initially_labeled")
    for name, interface in switch.interfaces.items():
        keys: tuple[str, ...] = "space", "boundary", "ppp", "tcp_mss"
        yield from _not_default(("interfaces", name), interface, *keys)
        if len(interface.tags) > 1:
            yield ("interfaces", name, "vlan"), f"{list(interface.tags)}, which is two tags,"
    for index, route in enumerate(switch.routes):
        yield from _not_default(("routes", index), route, "paths", "replicate")
    for label, entry in switch.labels.items():
        keys = "paths", "replicate", "space", "payload", "secured"
        yield from _not_default(("labels", str(label)), entry, *keys)
    for name, tunnel in switch.tunnels.items():
        at = ("tunnels", name)
        yield from _not_default(at, tunnel, "key", "checksum", "sequence", "qos", "esp", "dtls")
        yield from _not_default(at, tunnel, "udp_port")
        if tunnel.type == "gre":
            yield (*at, "type"), "'gre'"
        if tunnel.ttl == "inherit":
            yield (*at, "ttl"), "'inherit'"
        if tunnel.has_group:
            yield (*at, "local" if tunnel.local.is_multicast else "remote"), "a multicast group"
        elif tunnel.upstream:
            yield (*at, "upstream"), "'true'"


def _not_default(at: KeyPath, section: Section, *keys: str) -> Iterator[tuple[KeyPath, str]]:
    for key in keys:
        if (value := getattr(section, key)) != type(section).model_fields[key].default:
            shown = key if isinstance(value, tuple | dict | Section) else str(value).lower()
            yield (*at, key), repr(shown)


def _is_data_port(port: int, tofino2: bool) -> bool:
    place = port % _PORTS_A_PIPE
    if tofino2:
        return 8 <= place < 72 or 2 <= port <= 5
    return place < 64 or 64 <= port <= 67
