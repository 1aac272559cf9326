"""Lays the cables between a lab's switches and their workers."""

from p4mpls.check.load import NetworkFile
from p4mpls.entries.service_port import needs_service
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.model.network import MAX_MTU, Switch
from p4mpls.model.service_port import ServicePort
from p4mpls.model.targets import chip_of
from p4mpls.worker.card import HEADROOM

# Below the CPU's usual port; and for a simulated Tofino, those that each of the chips has.
_PORTS, _CHIP_PORTS = range(254, 0, -1), range(63, 7, -1)


def lay_cables(file: NetworkFile, ports: dict[str, dict[int, str]]) -> dict[str, ServicePort]:
    """Give a veth pair to each switch that names a service port or has use for one.

    One end is added to the switch's `ports`. Return the cables that the file does not name.
    """
    spares, pairs = {}, {}
    named = {
        each.service_port.interface for each in file.network.switches.values() if each.service_port
    }
    names = (each for each in map("worker.{}".format, range(1 << 16)) if each not in named)
    for number, (name, switch) in enumerate(file.network.switches.items()):
        service, tunnels = switch.service_port, file.ribs.switches[name].switch.tunnels.values()
        if service is None and needs_service(switch, tunnels) and (port := _free_port(switch)):
            service = spares[name] = ServicePort(port=port, interface=next(names))
        if service:
            ports[name][service.port] = device = f"service.{number}"
            pairs[device] = service.interface
    if pairs:
        add_veth_pairs(pairs, MAX_MTU + HEADROOM)
    return spares


def _free_port(switch: Switch) -> int | None:
    taken = {switch.p4runtime.punt_port, *(each.port for each in switch.interfaces.values())}
    ports = _CHIP_PORTS if chip_of(switch.p4runtime.target) else _PORTS
    return next((port for port in ports if port not in taken), None)
