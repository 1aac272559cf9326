"""The rules for service ports."""

from p4mpls.check.checking import Checking, Faults
from p4mpls.model.faults import Fault
from p4mpls.rib.network import Ribs


def service_port_faults(check: Checking) -> Faults:
    """Whatever comes by that port is trusted, so nothing else may use it."""
    switch, at = check.switch, ("service_port", "port")
    if (service := switch.service_port) is None:
        return
    if service.port == switch.p4runtime.punt_port:
        yield Fault(at, f"{service.port} is the CPU port")
    for name, interface in switch.interfaces.items():
        if interface.port == service.port:
            cause = f"interface {name!r} has port {service.port} too"
            yield Fault(at, f"{cause}, and a service port is for the worker alone")
            return


def shared_cable_faults(ribs: Ribs) -> Faults:
    users: dict[str, str] = {}
    for name, rib in ribs.switches.items():
        service = rib.switch.service_port
        if service and (first := users.setdefault(service.interface, name)) != name:
            cause = f"{service.interface!r} is cabled to switch {first!r} too; each needs its own"
            yield Fault(("switches", name, "service_port", "interface"), cause)
