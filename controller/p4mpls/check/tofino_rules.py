"""What a switch with `target: tofino` cannot do, or does only at a cost."""

from collections.abc import Iterator

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelEntry, Route, Switch, Tunnel
from p4mpls.model.section import Section
from p4mpls.model.targets import TOFINO_MAX_PUSH

# These agree with p4src/tna/target.p4. A port's number is 128 times its pipe, plus its place there.
_TOFINO1_CPU_PORTS = (192, 320)
_TOFINO2_CPU_PORT = 0
_PORTS_A_PIPE = 128
# Stratum's default frame size, less the Ethernet header and the frame check sequence.
_LARGEST_MTU = 10240 - 18


def settings_faults(switch: Switch) -> Iterator[Fault]:
    """Of a switch's own keys, and its interfaces."""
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

        at_link = ("interfaces", name)
        yield from _not_default(at_link, interface, "space", "boundary", "ppp", "tcp_mss")
        if len(interface.tags) > 1:
            yield _left_out((*at_link, "vlan"), f"{list(interface.tags)}, which is two tags,")
    yield from _not_default((), switch, "label_spaces", "ttl_mode", "max_initially_labeled")
    yield from _not_default((), switch, "service_port")


def tunnel_faults(name: str, tunnel: Tunnel) -> Iterator[Fault]:
    at = ("tunnels", name)
    yield from _not_default(at, tunnel, "key", "checksum", "sequence", "qos", "esp", "dtls")
    yield from _not_default(at, tunnel, "udp_port", "underlay")
    if tunnel.type == "gre":
        yield _left_out((*at, "type"), "'gre'")
    if tunnel.ttl == "inherit":
        yield _left_out((*at, "ttl"), "'inherit'")
    if tunnel.has_group:
        end = "local" if tunnel.local.is_multicast else "remote"
        yield _left_out((*at, end), "a multicast group")
    elif tunnel.upstream:
        yield _left_out((*at, "upstream"), "'true'")
    if tunnel.sums_udp:
        cause = (
            "Tofino cannot sum a payload, so every packet of this tunnel goes through the"
            " controller, metered; set udp_checksum: false at both ends (RFC 7510 section 3.1),"
            " or on the VPN that makes the tunnel"
        )
        yield Fault((*at, "udp_checksum"), cause, warning=True)


def entry_faults(switch: Switch, at: KeyPath, entry: Route | LabelEntry) -> Iterator[Fault]:
    if isinstance(entry, Route):
        yield from _not_default(at, entry, "paths", "replicate", "lookup")
    else:
        yield from _not_default(at, entry, "paths", "replicate", "space", "payload", "secured")
        tunnel = switch.tunnels.get(entry.tunnel or "")
        if tunnel and not tunnel.carries_ip and not entry.labels:
            cause = (
                f"where this is the last label, Tofino drops the packet for {entry.tunnel!r},"
                " and puts no explicit null in its place; swap to label 0 or 2 for that"
            )
            yield Fault((*at, "tunnel"), cause, warning=True)
    if len(labels := entry.labels) > TOFINO_MAX_PUSH:
        cause = f"{list(labels)} has {len(labels)} labels; the most on Tofino is {TOFINO_MAX_PUSH}"
        yield Fault((*at, "push" if isinstance(entry, Route) else "swap"), cause)


def _left_out(at: KeyPath, value: str) -> Fault:
    """The fault of a key that needs a control of p4src/options/."""
    cause = "does not fit in the Tofino pipeline; use the target builtin or bmv2"
    return Fault(at, f"{value} {cause}")


def _not_default(at: KeyPath, section: Section, *keys: str) -> Iterator[Fault]:
    for key in keys:
        if (value := getattr(section, key)) != type(section).model_fields[key].default:
            shown = key if isinstance(value, tuple | dict | Section) else str(value).lower()
            yield _left_out((*at, key), repr(shown))


def _is_data_port(port: int, tofino2: bool) -> bool:
    place = port % _PORTS_A_PIPE
    if tofino2:
        return 8 <= place < 72 or 2 <= port <= 5
    return place < 64 or 64 <= port <= 67
