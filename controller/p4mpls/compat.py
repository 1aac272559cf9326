"""The names that an earlier release offered, and what answers to each of them now."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

RELEASED = {
    "agent": "service.agent",
    "codes": "p4runtime.codes",
    "controller": "service.controller",
    "counters": "service.counters",
    "loops": "system.loops",
    "model.black_holes": "check.black_holes",
    "model.checking": "check.checking",
    "model.entry_rules": "check.entry_rules",
    "model.load": "check.load",
    "model.network_rules": "check.network_rules",
    "model.rules": "check.switch_rules",
    "model.security_rules": "check.security_rules",
    "model.tofino_rules": "check.tofino_rules",
    "model.tunnel_rules": "check.tunnel_rules",
    "pem": "system.pem",
    "pipeline": "p4runtime.pipeline",
    "planning": "entries.planning",
    "ppp": "protocols.ppp",
    "ppp.automaton": "protocols.ppp.automaton",
    "ppp.links": "protocols.ppp.links",
    "ppp.pppoe": "protocols.ppp.pppoe",
    "ppp.session": "protocols.ppp.session",
    "ppp.terms": "protocols.ppp.terms",
    "processes": "system.processes",
    "punt_rates": "slowpath.punt_rates",
    "reconciler": "p4runtime.reconciler",
    "recovery": "service.recovery",
    "secure": "protocols",
    "secure.association": "protocols.esp.association",
    "secure.dtls": "protocols.dtls.dtls",
    "secure.esp": "protocols.esp.esp",
    "secure.keyring": "protocols.keyring",
    "secure.nonces": "protocols.esp.nonces",
    "secure.openssl": "protocols.dtls.openssl",
    "secure.protection": "protocols.protection",
    "secure.tunnels": "protocols.secured_tunnels",
    "service.main": "rest.main",
    "shipped": "system.shipped",
    "slowpath.fragments": "packet.fragments",
    "slowpath.frames": "packet.frames",
    "slowpath.packets": "packet.packets",
    "tables": "p4runtime.tables",
    "trace.naming": "entries.naming",
}


class _Finder:
    """Imports a module by the name that it was released under."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package == "p4mpls" and rest in RELEASED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        new = "p4mpls." + RELEASED[old.removeprefix("p4mpls.")]
        warnings.warn(f"{old} is deprecated: use {new}", DeprecationWarning, stacklevel=2)
        if old != "p4mpls.secure":
            sys.modules[old] = import_module(new)


def install() -> None:
    sys.meta_path.insert(0, _Finder())
