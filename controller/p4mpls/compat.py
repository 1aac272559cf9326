"""The names that an earlier release offered, and what answers to each of them now.

Whoever moves or renames a released name adds a row to RELEASED, and leaves nothing behind in its
module. As that module is imported, the old name is attached to it. Each use warns.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any, NamedTuple


class Gone(NamedTuple):
    """A name with no equal today.

    `wrapper` is what stands in for it, in p4mpls._released. A module has none: it has only the
    names that RELEASED gives it.
    """

    successor: str
    wrapper: str = ""


# A key is a name as it was released, without `p4mpls.`:
#   module                      its successor is another module
#   module:name                 module:name
#   module:Class.name           another attribute of the same object
#   module:Class.name=          (only assigning to it is deprecated) the attribute that is set
#   module:function(keyword=)   another keyword
RELEASED: dict[str, str | Gone] = {
    # Modules that have moved.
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
    # Modules that have been taken apart.
    "entries.edits": Gone("entries.plan"),
    "model.routing": Gone("rib"),
    "model.rules": Gone("check.switch_rules"),
    "model.vpns": Gone("rib.network"),
    "secure": Gone("protocols"),
    # Names that have moved to another module, or were renamed.
    "agent:AUDIT_SECONDS": "service.programmer:AUDIT_SECONDS",
    "agent:ENTRIES_AN_AUDIT": "service.programmer:ENTRIES_AN_AUDIT",
    "agent:SECURED_QUEUE": "service.punts:SECURED_QUEUE",
    "agent:TICK_SECONDS": "service.punts:TICK_SECONDS",
    "entries.edits:Entry": "rib.path_lists:Entry",
    "entries.edits:LabelPlace": "model.places:LabelPlace",
    "entries.edits:RoutePlace": "model.places:RoutePlace",
    "entries.names:Member": "rib.hops:Member",
    "model.checking:T": "model.values:T",
    "model.routing:ANY_GROUP": "model.links:ANY_GROUP",
    "model.routing:Hop": "rib.hops:Hop",
    "model.routing:Link": "model.links:Link",
    "model.routing:NO_MTU": "rib.hops:NO_MTU",
    "model.routing:Neighbor": "model.links:Neighbor",
    "model.routing:PEER": "model.links:PEER",
    "model.routing:Routing": "rib.rib:Rib",
    "model.routing:make_link": "model.links:make_link",
    "model.vpns:LABELS": "rib.meshes:LABELS",
    "model.vpns:Labels": "rib.meshes:Labels",
    "planning:usable_reach": "entries.planning:usable_connection",
    "service.core:MOST_EDITS": "service.proposal:MOST_IN_PLACE",
    "service.proposal:differences": "service.preview:differences",
    "slowpath.dispatch:SlowPath": "protocols.slow_path:SlowPath",
    "slowpath.punt:Punt": "p4runtime.packet_io:Punt",
    # Attributes and keywords that were renamed.
    "agent:Agent.reach": "connection",
    "agent:Agent.packets_sent=": "_punts.packets_sent",
    "agent:Agent.punts_served=": "_punts.served",
    "agent:Agent.plan=": Gone("service.agent:Agent.adopt", "changes:set_plan"),
    "agent:Agent.__init__(reach=)": "connection",
    "entries.plan:Plan.entries=": "ledger.entries",
    "entries.plan:Plan.used=": "ledger.used",
    "p4runtime.session:Session.__init__(reach=)": "connection",
    "p4runtime.session:connect(reach=)": "connection",
    "pipeline:pipeline_for(reach=)": "connection",
    "planning:usable_reach(reach=)": "connection",
    "ppp.automaton:Terms.wishes": "requested_options",
    "service.fleet:Fleet.keeps(reach=)": "connection",
    "service.fleet:Fleet.reach": "connection",
    "service.fleet:Fleet.start(reach=)": "connection",
    # What the RIB has replaced.
    "model.routing:Routing.edits": Gone("rib.rib:Rib.take_delta", "routing:edits"),
    "model.routing:Routing.has_remote_in": Gone("rib.rib:Rib.by_ends", "routing:has_remote_in"),
    "model.routing:Routing.hop": Gone("rib.path_lists:Resolution.next_hop", "routing:hop"),
    "model.routing:Routing.neighbor": Gone("rib.attached:Attached.neighbor", "routing:neighbor"),
    "model.routing:Routing.set_label": Gone("rib.rib:Rib.put_label", "routing:set_label"),
    "model.routing:Routing.set_route": Gone("rib.rib:Rib.put_route", "routing:set_route"),
    "model.routing:Routing.underlay": Gone("rib.rib:Rib.underlays", "routing:underlay"),
    "model.routing:Routing.vrf_users": Gone("rib.rib:Rib.vrfs", "routing:vrf_users"),
    "model.vpns:Additions": Gone("rib.meshes:Share", "vpns:Additions"),
    "model.vpns:Expansion": Gone("rib.network:Ribs", "vpns:Expansion"),
    "model.vpns:expand": Gone("rib.network:ribs_of", "vpns:expand"),
    # The rules that were applied to a whole switch or network.
    "model.black_holes:labels_on_ipv6": Gone(
        "check.black_holes:most_labels_on_ipv6", "rules:labels_on_ipv6"
    ),
    "model.checking:Checking.once": Gone("check.entry_rules:entry_faults", "rules:once"),
    "model.checking:Checking.used_tunnels": Gone(
        "rib.rib:Rib.path_lists_into", "rules:used_tunnels"
    ),
    "model.network_rules:faults_of_switch": Gone(
        "check.load:switch_faults", "rules:faults_of_switch"
    ),
    "model.network_rules:network_faults": Gone(
        "check.network_rules:change_faults", "rules:network_faults"
    ),
    "model.rules:switch_faults": Gone("check.load:switch_faults", "rules:switch_faults"),
    "model.security_rules:far_end_faults": Gone(
        "check.security_rules:far_end_fault", "rules:far_end_faults"
    ),
    "model.tofino_rules:tofino_faults": Gone("check.load:switch_faults", "rules:tofino_faults"),
    # What was a named tuple.
    "service.objects:Item.__getitem__": Gone("service.objects:Item.model", "items:get"),
    "service.objects:Item._asdict": Gone("service.objects:Item.model", "items:as_dict"),
    "service.objects:Item._replace": Gone("service.objects:Item", "items:replace"),
    # The two planners.
    "entries.edits:Edits": Gone("entries.plan:Plan.update", "entries:Edits"),
    "entries.edits:Place": Gone("model.places", "entries:Place"),
    "entries.guards:boundary_entries": Gone(
        "entries.guards:endpoint_entries", "entries:boundary_entries"
    ),
    "entries.guards:loop_entries": Gone(
        "entries.guards:tunnel_end_entries", "entries:loop_entries"
    ),
    "entries.links:subnet_entries": Gone("entries.plan:Plan", "entries:subnet_entries"),
    "entries.next_hops:group_of": Gone("rib.path_lists:Resolution.next_hop", "entries:group_of"),
    "entries.plan:Plan.hop_users": Gone("entries.ids:Ids.refs", "entries:hop_users"),
    "entries.plan:Plan.vrf_users": Gone("rib.rib:Rib.vrfs", "entries:vrf_users"),
    "entries.plan:Plan.way_users": Gone("entries.ids:Ids.refs", "entries:way_users"),
    "service.core:Service.expansion": Gone("service.core:Service.ribs", "changes:expansion"),
    "service.preview:table_changes": Gone("service.preview:rows", "changes:table_changes"),
    "service.proposal:Edited": Gone("service.proposal:Proposal", "changes:Edited"),
    "service.proposal:Proposal.__init__(expansion=)": Gone(
        "rib.network:Ribs", "changes:start_proposal"
    ),
    "service.proposal:Proposal.expansion": Gone(
        "service.proposal:Proposal.ribs", "changes:expansion"
    ),
    "service.proposal:Replanned": Gone("service.proposal:Proposal", "changes:Replanned"),
    "service.proposal:Step": Gone("service.proposal:Proposal", "changes:Step"),
    "service.proposal:by_edits": Gone("service.proposal:propose", "changes:by_edits"),
    "service.proposal:by_planning": Gone("service.proposal:propose", "changes:by_planning"),
    "service.proposal:first_proposal": Gone("service.proposal:loaded", "changes:first_proposal"),
}

_WRAPPERS = "p4mpls._released"


def install() -> None:
    """Have `import` know the released names. It imports nothing itself."""
    others = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]
    sys.meta_path[:] = [_Finder(), *others]


def successor(key: str) -> str:
    """The full name of what is to be used in place of a released name."""
    new = RELEASED[key]
    if isinstance(new, Gone) or ":" in new or ":" not in key:
        return _full(new.successor if isinstance(new, Gone) else new)
    owner = _full(":".join(_place(key)))
    return f"{owner}({new}=)" if "(" in key else f"{owner.rpartition('.')[0]}.{new}"


def _full(name: str) -> str:
    return "p4mpls." + name.replace(":", ".")


def _place(key: str) -> tuple[str, str]:
    """The module that a released name is attached to, and its path there."""
    module, _, path = key.partition("(")[0].removesuffix("=").partition(":")
    first, dot, rest = path.partition(".")
    if (dot or "(" in key) and isinstance(moved := RELEASED.get(f"{module}:{first}"), str):
        module, _, first = moved.partition(":")
    elif isinstance(moved := RELEASED.get(module), str):
        module = moved
    return module, first + dot + rest


def _warn(key: str) -> None:
    """It points at the nearest caller that is neither this module nor `import` itself."""
    frame = sys._getframe()
    while frame.f_back and (
        frame.f_globals is globals()
        or frame.f_globals.get("__package__") == "importlib"
        or frame.f_code.co_filename.startswith("<frozen ")
    ):
        frame = frame.f_back
    old = f"assigning to {_full(key[:-1])}" if key.endswith("=") else _full(key)
    new = successor(key)
    advice = "it will be read-only" if key.endswith("=") and "._" in new else f"use {new}"
    warnings.warn_explicit(
        f"{old} is deprecated: {advice}",
        DeprecationWarning,
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__", "<string>"),
        frame.f_globals.setdefault("__warningregistry__", {}),
    )


def _stand_in(key: str) -> tuple[ModuleType, str]:
    """The module that has the wrapper or the successor, and its name there."""
    new = RELEASED[key]
    whole = f"{_WRAPPERS}.{new.wrapper}" if isinstance(new, Gone) else f"p4mpls.{new}"
    module, _, name = whole.partition(":")
    return import_module(module), name


class _Global:
    """A module's released name. Setting it sets its successor, so a patched constant counts."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._replaced: list[Any] = []

    def __get__(self, module: ModuleType | None, kind: type | None = None) -> Any:
        if module is None:
            return self
        _warn(self._key)
        return getattr(*_stand_in(self._key))

    def __set__(self, module: ModuleType, value: Any) -> None:
        _warn(self._key)
        self._replaced.append(getattr(*_stand_in(self._key)))
        setattr(*_stand_in(self._key), value)

    def __delete__(self, module: ModuleType) -> None:
        """This is how unittest.mock takes a patch back."""
        if not self._replaced:
            raise AttributeError(_full(self._key))
        setattr(*_stand_in(self._key), self._replaced.pop())


class _Renamed:
    """An attribute or a method that goes by another name."""

    def __init__(self, key: str, owner: type, new: str) -> None:
        self._key, self._owner, self._new = key, owner, new

    def __get__(self, instance: object, kind: type | None = None) -> Any:
        method = vars(self._owner).get(self._new)
        if instance is None and method is None:
            return self
        _warn(self._key)
        # It is this class's own method, so that a subclass may call it by `super()`.
        if isinstance(method, FunctionType):
            return method.__get__(instance, kind)
        return getattr(kind if instance is None else instance, self._new)

    def __set__(self, instance: object, value: Any) -> None:
        _warn(self._key)
        *steps, last = self._new.split(".")
        setattr(reduce(getattr, steps, instance), last, value)


class _Wrapped:
    """A method or a property that is in p4mpls._released."""

    def __init__(self, key: str) -> None:
        self._key, self._name = key, key.rpartition(".")[2]

    def __get__(self, instance: object, kind: type | None = None) -> Any:
        _warn(self._key)
        if self._name in getattr(instance, "__dict__", ()):
            return vars(instance)[self._name]
        return getattr(*_stand_in(self._key)).__get__(instance, kind)

    def __set__(self, instance: object, value: Any) -> None:
        _warn(self._key)
        if setter := getattr(getattr(*_stand_in(self._key)), "fset", None):
            setter(instance, value)
        else:
            vars(instance)[self._name] = value


def _follow_subclasses(key: str, owner: Any, old: str, new: str) -> None:
    """A subclass may override a renamed method by either name."""

    def hook(subclass: type, /, **options: Any) -> None:
        super(owner, subclass).__init_subclass__(**options)
        own = vars(subclass)
        if old in own and new not in own:
            _warn(key)
            setattr(subclass, new, own[old])
        elif new in own and old not in own:
            setattr(subclass, old, _Renamed(key, subclass, new))

    owner.__init_subclass__ = classmethod(hook)


def _with_keyword(key: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """With a wrapper, a call goes to that if it has the keyword, or a wrapper as an argument."""
    import inspect  # It is slow to import, and only modules that need it anyway come here.

    old, new = key.partition("(")[2].removesuffix("=)"), RELEASED[key]

    def call(*given: Any, **named: Any) -> Any:
        if isinstance(new, Gone):
            if old in named or any(type(each).__module__.startswith(_WRAPPERS) for each in given):
                _warn(key)
                return getattr(*_stand_in(key))(*given, **named)
        elif old in named:
            if new in named:
                raise TypeError(f"{function.__qualname__}() got both {old!r} and {new!r}")
            _warn(key)
            named[new] = named.pop(old)
        return function(*given, **named)

    async def call_and_wait(*given: Any, **named: Any) -> Any:
        return await call(*given, **named)

    made: Any = wraps(function)(call_and_wait if inspect.iscoroutinefunction(function) else call)
    signature = inspect.signature(function)
    keyword = inspect.Parameter(old, inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = sorted([*signature.parameters.values(), keyword], key=lambda each: each.kind)
    made.__signature__ = signature.replace(parameters=parameters)
    return made  # type: ignore[no-any-return]


def _attach(module: ModuleType, keys: Sequence[str]) -> None:
    """Give a module that has just been imported its released names."""
    names = {}
    for key in keys:
        *steps, name = _place(key)[1].split(".")
        owner, new = reduce(getattr, steps, module), RELEASED[key]
        if "(" in key:
            setattr(owner, name, _with_keyword(key, getattr(owner, name)))
        elif not isinstance(owner, type):
            names[name] = _Global(key)
        else:
            made = _Wrapped(key) if isinstance(new, Gone) else _Renamed(key, owner, new)
            is_setter = key.endswith("=")
            setattr(owner, name, getattr(owner, name).setter(made.__set__) if is_setter else made)
            if isinstance(new, str) and isinstance(vars(owner).get(new), FunctionType):
                _follow_subclasses(key, owner, name, new)
    if names:
        module.__class__ = type("module", (ModuleType,), names)


class _Finder:
    """Finds the modules that were released under another name, or that have released names."""

    def __init__(self) -> None:
        self._keys: dict[str, list[str]] = {}
        for key in RELEASED:
            if ":" in key:
                self._keys.setdefault(_place(key)[0], []).append(key)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, short = name.partition(".")
        if package != "p4mpls" or not (short in RELEASED or short in self._keys):
            return None
        keys = self._keys.get(short, [])
        if short in RELEASED:
            loader: Any = _OldModule(short, keys)
            return ModuleSpec(name, loader, is_package=not keys)
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = _Attaching(spec.loader, keys)  # type: ignore[assignment]
                return spec
        return None


class _OldModule:
    """Loads a module that is there no more: its successor itself, or one of its released names."""

    def __init__(self, name: str, keys: Sequence[str]) -> None:
        self._name, self._keys = name, keys

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _warn(self._name)
        if isinstance(RELEASED[self._name], str):
            sys.modules[module.__name__] = import_module(successor(self._name))
        else:
            vars(module)["__all__"] = [_place(key)[1] for key in self._keys]
            _attach(module, self._keys)


class _Attaching:
    """Loads one of today's modules by its own loader, and then attaches its released names."""

    def __init__(self, loader: Any, keys: Sequence[str]) -> None:
        self._loader, self._keys = loader, keys

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _attach(module, self._keys)
