"""What a switch with `target: tofino` cannot do, or does only at a cost."""

from collections.abc import Iterator

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelEntry, NextHop, P4Runtime, Route, Switch, Tunnel
from p4mpls.model.section import Section
from p4mpls.model.targets import TOFINO_MAX_PUSH, chip_of, is_hardware

# These agree with p4src/tna/target.p4. A port's number is 128 times its pipe, plus its place there.
_TOFINO1_CPU_PORTS = (192, 320)
_TOFINO2_CPU_PORT = 0
_PORTS_A_PIPE = 128
# Stratum's default frame size, less the Ethernet header and the frame check sequence.
_LARGEST_MTU = 10240 - 18


def settings_faults(switch: Switch) -> Iterator[Fault]:
    """Of a switch's own keys, and its interfaces."""
    yield from _connection_faults(switch.p4runtime)
    if service := switch.service_port:
        at = ("service_port", "port")
        yield from _port_faults(at, service.port, switch.p4runtime)
        if service.port == 0 != switch.p4runtime.punt_port:
            yield Fault(at, "Stratum refuses port 0 in a mirror session; choose another")

    for name, interface in switch.interfaces.items():
        yield from _port_faults(("interfaces", name, "port"), interface.port, switch.p4runtime)
        if interface.mtu > _LARGEST_MTU:
            cause = f"{interface.mtu} is above {_LARGEST_MTU}, the most that a port takes"
            yield Fault(("interfaces", name, "mtu"), cause)

        at_link = ("interfaces", name)
        yield from _not_default(at_link, interface, "space", "ppp", "tcp_mss")
        if not _is_tofino2(switch):
            yield from _not_default(at_link, interface, "boundary", fits_tofino2=True)
        if len(interface.tags) > 1:
            yield _left_out((*at_link, "vlan"), f"{list(interface.tags)}, which is two tags,")
    yield from _not_default((), switch, "label_spaces", "max_initially_labeled")
    if not _is_tofino2(switch):
        yield from _not_default((), switch, "ttl_mode", fits_tofino2=True)


def _connection_faults(connection: P4Runtime) -> Iterator[Fault]:
    cpu, at = connection.cpu_port, ("p4runtime", "cpu_port")
    choices = "192 for a Tofino 1 with two pipes, 320 with four, or 0 for a Tofino 2"
    if connection.punt_port == _TOFINO2_CPU_PORT:
        cause = "Stratum refuses port 0 in a mirror session; this needs a server that takes it"
        if is_hardware(connection.target):
            yield Fault(at, cause, warning=True)
    elif cpu is None:
        cause = f"not set, so 320 is taken; a wrong one loses oversize packets. It is {choices}"
        yield Fault(at, cause, warning=True)
    elif cpu not in _TOFINO1_CPU_PORTS or chip_of(connection.target) == 2:
        yield Fault(at, f"{cpu} is no PCIe port of the chip; that is {choices}")
    if connection.device_id == 0 and is_hardware(connection.target):
        cause = "Stratum refuses device 0; give the id of the chassis config's node"
        yield Fault(("p4runtime", "device_id"), cause, warning=True)


def _port_faults(at: KeyPath, port: int, connection: P4Runtime) -> Iterator[Fault]:
    """A simulated Tofino 2 also has the ports of Tofino 1, so that the same labs run on both."""
    cpu = connection.punt_port
    is_simulated = not is_hardware(connection.target) and _is_data_port(port, tofino2=False)
    if port != cpu and not is_simulated and not _is_data_port(port, cpu == _TOFINO2_CPU_PORT):
        cause = f"{port} is no data port of the chip; give the SDK's number, not the panel's"
        yield Fault(at, cause)


def tunnel_faults(name: str, tunnel: Tunnel, switch: Switch | None = None) -> Iterator[Fault]:
    """Without a switch, they are those of one that has no service port."""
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
    if tunnel.sums_udp and not (switch and switch.service_port):
        cause = (
            "Tofino cannot sum a payload, so every packet of this tunnel goes through the"
            " controller, metered. For line rate, set udp_checksum: false at both ends (RFC 7510"
            " section 3.1), or on the VPN that makes the tunnel; or give the switch a service_port,"
            " so that a worker makes the sums"
        )
        yield Fault((*at, "udp_checksum"), cause, warning=True)


def entry_faults(switch: Switch, at: KeyPath, entry: Route | LabelEntry) -> Iterator[Fault]:
    if isinstance(entry, Route):
        yield from _not_default(at, entry, "replicate", "lookup")
    else:
        yield from _not_default(at, entry, "replicate", "space", "payload", "secured")
    yield from _hop_faults(switch, at, entry, isinstance(entry, Route))
    for index, path in enumerate(entry.paths):
        yield from _hop_faults(switch, (*at, "paths", index), path, isinstance(entry, Route))


def _hop_faults(switch: Switch, at: KeyPath, hop: NextHop, is_route: bool) -> Iterator[Fault]:
    tunnel = switch.tunnels.get(hop.tunnel or "")
    if tunnel and not (is_route or tunnel.carries_ip or hop.labels):
        cause = (
            f"where this is the last label, Tofino drops the packet for {hop.tunnel!r},"
            " and puts no explicit null in its place; swap to label 0 or 2 for that"
        )
        yield Fault((*at, "tunnel"), cause, warning=True)
    if len(labels := hop.labels) > TOFINO_MAX_PUSH:
        cause = f"{list(labels)} has {len(labels)} labels; the most on Tofino is {TOFINO_MAX_PUSH}"
        yield Fault((*at, "push" if is_route else "swap"), cause)


def _is_tofino2(switch: Switch) -> bool:
    return chip_of(switch.p4runtime.target) == 2


def _left_out(at: KeyPath, value: str, fits_tofino2: bool = False) -> Fault:
    """The fault of a key that needs a control which the chip's program leaves out."""
    if fits_tofino2:
        cause = "does not fit in the Tofino 1 pipeline; use the target tofino2, builtin or bmv2"
    else:
        cause = "does not fit in the Tofino pipeline; use the target builtin or bmv2"
    return Fault(at, f"{value} {cause}")


def _not_default(
    at: KeyPath, section: Section, *keys: str, fits_tofino2: bool = False
) -> Iterator[Fault]:
    for key in keys:
        if (value := getattr(section, key)) != type(section).model_fields[key].default:
            shown = key if isinstance(value, tuple | dict | Section) else str(value).lower()
            yield _left_out((*at, key), repr(shown), fits_tofino2)


def _is_data_port(port: int, tofino2: bool) -> bool:
    place = port % _PORTS_A_PIPE
    if tofino2:
        return 8 <= place < 72 or 2 <= port <= 5
    return place < 64 or 64 <= port <= 67
