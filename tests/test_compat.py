"""The released Python names: that all are there, what they warn of, and what they do."""

import asyncio
import inspect
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import reduce
from importlib import import_module
from ipaddress import ip_address, ip_network
from pathlib import Path
from unittest import mock

import pytest

from p4mpls import compat
from p4mpls.check.checking import Checking
from p4mpls.check.load import load, validate
from p4mpls.entries.plan import Plan
from p4mpls.entries.planning import endpoints
from p4mpls.model.faults import Fault
from p4mpls.model.links import Neighbor
from p4mpls.model.network import LabelEntry, Network, P4Runtime, Route, Switch
from p4mpls.model.places import LabelPlace, RoutePlace
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.pipeline import pipeline_for
from p4mpls.p4runtime.tables import call
from p4mpls.rib.hops import Group, Hop, Member
from p4mpls.rib.rib import Rib
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Conflict, Invalid
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Ref, item
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system import loops
from rig import CORE_ROUTER, EAST_ROUTER, EASTWARD, LOCAL, OURS, REMOTE, THEIRS, switch
from support import ROOT, network_file, planned

pytestmark = pytest.mark.filterwarnings("ignore:.*p4mpls.* is deprecated:DeprecationWarning")

MODULES = [key for key in compat.RELEASED if ":" not in key]
GLOBALS = [key for key in compat.RELEASED if key.partition(":")[2].isidentifier()]
EAST = Neighbor("east", ip_address(EAST_ROUTER))
NEW = RoutePlace("default", ip_network("11.0.0.0/24"))
THREE_SITES = ROOT / "examples/three-sites.yaml"


def old(module):
    return import_module(f"p4mpls.{module}")


def find(name):
    """What a dotted name stands for."""
    module, *steps = name.split(".")
    found = import_module(module)
    for step in steps:
        is_module = hasattr(found, "__path__") and not hasattr(found, step)
        found = import_module(f"{found.__name__}.{step}") if is_module else getattr(found, step)
    return found


@contextmanager
def warns_once(*words):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", DeprecationWarning)
        yield
    ours = [each for each in seen if "p4mpls" in str(each.message)]
    assert [(each.category, each.filename) for each in ours] == [(DeprecationWarning, __file__)]
    assert all(word in str(ours[0].message) for word in words), ours[0].message


def route(prefix=str(NEW.prefix), **way):
    return Route.model_validate({"prefix": prefix, **way})


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_every_released_name_is_there_with_its_parameters():
    lost = []
    for line in (ROOT / "tests/released_names.txt").read_text().splitlines()[2:]:
        if not line.startswith(" "):
            module = import_module(title := line)
            continue
        for name, _, parameters in (each.removesuffix(")").partition("(") for each in line.split()):
            found = reduce(lambda owner, step: getattr(owner, step, lost), name.split("."), module)
            if found is lost:
                lost.append(f"{title}.{name}")
            elif parameters:
                taken = inspect.signature(found).parameters
                lost += (f"{title}.{name}({p}=)" for p in parameters.split(",") if p not in taken)
    assert lost == []


@pytest.mark.parametrize("key", MODULES)
def test_a_module(key):
    name, new = f"p4mpls.{key}", compat.successor(key)
    import_module(name.rpartition(".")[0])
    sys.modules.pop(name, None)
    with warns_once(f"{name} is deprecated: use {new}"):
        module = import_module(name)
    assert (module is import_module(new)) == isinstance(compat.RELEASED[key], str)
    assert import_module(new).__spec__.name == new


@pytest.mark.parametrize("key", GLOBALS)
def test_a_name_in_a_module(key):
    module, name = old(key.partition(":")[0]), key.partition(":")[2]
    with warns_once(f".{name} is deprecated: use {compat.successor(key)}"):
        found = getattr(module, name)
    assert (found is find(compat.successor(key))) == isinstance(compat.RELEASED[key], str)
    assert name not in vars(module)


def test_each_successor_is_there():
    """That of a class may be an attribute that only its instances have."""
    for key, new in compat.RELEASED.items():
        if isinstance(new, compat.Gone):
            owner, _, name = compat.successor(key).rpartition(".")
            if not inspect.isclass(found := find(owner)):
                find(compat.successor(key))
            elif not hasattr(found, name):
                texts = [inspect.getsource(each) for each in found.__mro__ if "p4mpls" in str(each)]
                assert any(f"self.{name}" in t or f" {name}: " in t for t in texts), key


def test_import_statements_warn_at_their_own_line(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from p4mpls import agent\n"
        "import p4mpls.model.load\n"
        "from p4mpls.slowpath.dispatch import SlowPath\n"
        "from p4mpls.secure import esp\n"
        "from p4mpls.model.routing import *\n"
        "import p4mpls.service.agent, p4mpls.protocols.esp.esp, pickle\n"
        "assert agent is p4mpls.service.agent and esp is p4mpls.protocols.esp.esp\n"
        "assert p4mpls.model.load.load and Routing is p4mpls.rib.rib.Rib\n"
        "assert pickle.loads(b'cp4mpls.model.routing\\nHop\\n.') is Hop\n"
    )
    told = python(script).stderr
    for line, name in enumerate(("agent", "model.load", "slowpath.dispatch.SlowPath"), 1):
        assert told.count(f"{script}:{line}: DeprecationWarning: p4mpls.{name} is deprecated") == 1
        assert told.count(f"{script}:{line}:") == 1


def test_other_names_are_still_missing():
    with pytest.raises(ModuleNotFoundError):
        old("secure.nothing")
    with pytest.raises(
        AttributeError, match=r"'p4mpls\.service\.agent' has no attribute 'Nothing'"
    ):
        old("agent").Nothing  # noqa: B018


def test_todays_code_needs_no_released_name():
    program = (
        "import importlib, pathlib, sys, p4mpls\n"
        "assert [n for n in sys.modules if 'p4mpls.' in n] == ['p4mpls.compat']\n"
        "top = pathlib.Path(p4mpls.__file__).parent\n"
        "for path in top.rglob('*.py'):\n"
        "    steps = path.relative_to(top.parent).with_suffix('').parts\n"
        "    if not {'_released', '__main__'} & set(steps):\n"
        "        importlib.import_module('.'.join(steps).removesuffix('.__init__'))\n"
        "assert 'p4mpls._released' not in sys.modules\n"
    )
    told = python("-W", "always::DeprecationWarning", "-c", program).stderr
    assert not [line for line in told.splitlines() if "Warning: p4mpls" in line]


def test_a_patched_constant_counts_where_it_is_now():
    from p4mpls.service import programmer

    before = programmer.AUDIT_SECONDS
    with mock.patch("p4mpls.agent.AUDIT_SECONDS", 0.25):
        assert programmer.AUDIT_SECONDS == 0.25
    assert before == programmer.AUDIT_SECONDS


def test_reach_in_functions(tmp_path):
    from p4mpls.entries.planning import usable_connection
    from p4mpls.p4runtime.session import Session, connect
    from p4mpls_switch.switch import running_switch

    with warns_once("pipeline_for(reach=) is deprecated", "pipeline_for(connection=)"):
        pipeline = pipeline_for(reach=P4Runtime(), network_file=tmp_path)
    assert pipeline.sizes == pipeline_for(P4Runtime(), tmp_path).sizes
    with pytest.raises(TypeError, match="both 'reach' and 'connection'"):
        pipeline_for(reach=P4Runtime(), connection=P4Runtime(), network_file=tmp_path)

    async def main():
        async with running_switch("127.0.0.1:0", 1, None, 255) as running:
            reach = P4Runtime(address=running.address)
            with warns_once("usable_connection(connection=)"):
                assert usable_connection("s", reach=reach, network_file=tmp_path) == reach
            with warns_once("connect(connection=)"):
                connecting = connect(reach=reach, codec=codec_for(pipeline))
            async with connecting as session:
                assert isinstance(session, Session)

    loops.run(main())
    with warns_once("Session.__init__(connection=)"):
        Session(mock.Mock(), reach=P4Runtime(), codec=codec_for(pipeline))


def test_an_agent():
    plan, pipeline = planned(switch())
    first, second = P4Runtime(address="127.0.0.1:1"), P4Runtime(address="127.0.0.1:2")
    with warns_once("Agent.__init__(reach=)"):
        agent = Agent(plan, pipeline, reach=first)
    with warns_once("p4mpls.agent.Agent.reach", "p4mpls.service.agent.Agent.connection"):
        assert agent.reach is first
    with warns_once("assigning to p4mpls.agent.Agent.punts_served"):
        agent.punts_served = 7
    agent.reach, agent.packets_sent, agent.plan = second, 9, (other := planned(switch("ipip"))[0])
    assert (agent.connection, agent.punts_served, agent.packets_sent) == (second, 7, 9)
    assert agent.plan is other and agent.reconciler.wanted == other.entries


def test_a_fleet(tmp_path):
    async def main():
        with open_store(None) as store:
            fleet, reach = Fleet(store, tmp_path / "n.yaml", {}), P4Runtime()
            with warns_once("Fleet.connection"):
                assert fleet.reach("s", reach) is reach
            with warns_once("Fleet.start(reach=)"):
                await fleet.start("s", *planned(switch()), reach=reach)
            assert fleet.keeps("s", reach=reach) and not fleet.keeps("t", reach=reach)
            await fleet.close()

    assert inspect.iscoroutinefunction(Fleet.start)
    loops.run(main())


def test_a_subclass_of_terms_may_use_either_name():
    from p4mpls.protocols.ppp.terms import LinkTerms

    link = planned(switch())[0].routing.links["core"]
    with warns_once("Terms.wishes", "Terms.requested_options"):
        usual = LinkTerms(link).wishes()
    with warns_once("Terms.wishes"):

        class Greedy(LinkTerms):
            def wishes(self):
                return super().wishes() | {99: b"!"}

    assert usual == LinkTerms(link).requested_options() != {}
    assert Greedy(link).requested_options() == Greedy(link).wishes() == usual | {99: b"!"}


def test_routing():
    written = network_file(switch()).switch("s")
    routing, new = old("model.routing").Routing("s", written), route(push=[7], mtu=900, **EASTWARD)
    with warns_once("Routing.hop", "Resolution.next_hop"):
        assert routing.hop(new, "default") == Hop(EAST, (7,), 900)
    assert routing.hop(written.routes[0], "red") == Hop("t", (THEIRS,))
    assert routing.neighbor(new, "default") == EAST
    with pytest.raises(ValueError, match="on no connected subnet"):
        routing.neighbor(route(via="192.0.2.1"), "default")
    assert routing.underlay(written.tunnels["t"]).via == ip_address(CORE_ROUTER[4])
    prefixes = (f"{REMOTE[4]}/32", f"{LOCAL[4]}/32", "::/0")
    assert [routing.has_remote_in(ip_network(each)) for each in prefixes] == [True, False, False]
    assert (routing.vrf_users(), routing.edits) == ({"default": 6, "red": 4}, 0)

    routing.set_route(*NEW, new)
    routing.set_label(None, OURS, None)
    assert routing.lookup("default", ip_address("11.0.0.9")) is new
    assert (None, OURS) not in routing.labels and routing.edits == 2
    changed = switch()
    changed["routes"].append({"prefix": str(NEW.prefix), "push": [7], "mtu": 900, **EASTWARD})
    del changed["labels"][OURS]
    fresh, pipeline = planned(changed)
    assert Plan(routing, pipeline.sizes, [], fresh.numbering()).entries == fresh.entries


def test_the_parts_of_a_plan():
    config = switch("ipip")
    config["interfaces"]["west"] |= {"boundary": True, "mpls": False}
    config["routes"].append({"prefix": str(NEW.prefix), "paths": [EASTWARD, {"tunnel": "t"}]})
    plan, guards = planned(config)[0], old("entries.guards")

    def of(*tables):
        found = {key: action for key, action in plan.entries.items() if key.table in tables}
        assert {key.table for key in found} == set(tables)
        return found

    ends = endpoints(network_file(config).switches)
    assert guards.boundary_entries(plan, ends) == of("from_endpoint", "to_endpoint")
    assert guards.loop_entries(plan) == of("from_tunnel_end", "from_own_address")
    east = old("entries.links").subnet_entries(plan, plan.routing.links["east"], call("connected"))
    assert len(east) == 2 and east.items() < plan.entries.items()
    group = old("entries.next_hops").group_of(plan.routing, plan.routing.at(*NEW))
    assert group == Group((Member(Hop(EAST)), Member(Hop("t")))) and group in plan.groups
    assert (plan.hop_users[Hop("t")], plan.way_users["t"], plan.vrf_users["red"]) == (3, 1, 5)
    assert plan.way_users[EAST] == 3  # The file lists it, and two next hops lead to it.
    plan.entries, plan.used = {}, {}
    assert plan.ledger.entries == plan.ledger.used == {}


def test_edits():
    (plan, _), edits_module = planned(switch()), old("entries.edits")
    before, edits = plan.entries.copy(), edits_module.Edits(plan)
    assert isinstance(NEW, edits_module.Place)
    assert edits.make(NEW, None, route(push=[7], **EASTWARD))
    assert edits.make(LabelPlace(None, OURS), plan.routing.labels[None, OURS], None)
    changed = switch()
    changed["routes"].append({"prefix": str(NEW.prefix), "push": [7], **EASTWARD})
    del changed["labels"][OURS]
    assert plan.entries == (after := planned(changed)[0].entries)
    assert {key for key, *_ in edits.touched()} == before.keys() ^ after.keys()
    assert edits.numbers == {repr(Hop(EAST, (7,))): plan.next_hops.of(Hop(EAST, (7,)))}

    other = RoutePlace("default", ip_network("12.0.0.0/24"))
    assert not edits.make(NEW, None, route(**EASTWARD))
    assert not edits.make(other, None, route(str(other.prefix), tunnel="none", push=[7]))
    assert not edits.make(LabelPlace("none", 50), None, LabelEntry(pop=True))
    assert plan.entries == after and plan.routing.at(*other) is None
    edits.undo()
    assert plan.entries == before and plan.routing.at(*NEW) is None

    plan.sizes = {**plan.sizes, "route_v4": plan.used["route_v4"]}
    assert not edits.make(NEW, None, route(**EASTWARD))
    edits.undo()
    assert plan.entries == before


def test_expand():
    file, vpns = load(THREE_SITES), old("model.vpns")
    made = vpns.expand(file.network, {})
    assert isinstance(made, vpns.Expansion) and (made.switches, made.faults) == (file.switches, [])
    (vpn, name), label = next(iter(made.labels.items()))
    added, whole = made.added[name], made.switches[name]
    assert isinstance(added, vpns.Additions) and added.labels[label].vrf == vpn
    assert added.routes and list(whole.routes) == [
        *file.network.switches[name].routes,
        *added.routes,
    ]
    assert all(made.peers.far_end(tunnel) for tunnel in added.tunnels.values())
    blamed = made.blame(Fault(("switches", name, "routes", len(whole.routes) - 1), "it is odd"))
    assert blamed == Fault(("vpns", added.routes[-1].vrf), f"on {name}, it is odd")
    assert 77 in vpns.expand(file.network, {(vpn, name): 77}).switches[name].labels


def test_the_faults_of_a_switch_and_a_network():
    config = switch(udp_checksum=True)
    config["routes"].append({"prefix": str(NEW.prefix), "tunnel": "none", "push": 7})
    data = {"version": 1, "switches": {"s": config}}
    network, rules = Network.model_validate(data), old("model.network_rules")
    fault = Fault(("switches", "s", "routes", 4, "tunnel"), "there is no tunnel named 'none'")
    expansion = old("model.vpns").expand(network, {})
    assert list(rules.network_faults(network, expansion)) == validate(data)[1] == [fault]
    assert list(rules.network_faults(network, expansion, only=())) == []
    assert next(rules.faults_of_switch("s", network.switches["s"], set())) == fault
    own = old("model.rules").switch_faults("s", network.switches["s"], set())
    assert own == [Fault(fault.path[2:], fault.cause)]


def test_single_rules():
    config = switch("mpls-gre", key=5, esp={})
    config["labels"][50] = {"replicate": [{"pop": True, **EASTWARD}]}
    written = Switch.model_validate(config)
    paths = {fault.path for fault in old("model.tofino_rules").tofino_faults(written)}
    refused = {("p4runtime", "cpu_port"), ("tunnels", "t", "key"), ("labels", "50", "replicate")}
    assert refused < paths
    peers = old("model.peers").Peers({"s": written})
    (fault,) = old("model.security_rules").far_end_faults({"s": written}, peers)
    assert fault.path == ("switches", "s", "tunnels", "t", "esp")
    assert old("model.black_holes").labels_on_ipv6(Rib("s", written)) == {"t": 1}

    check, seen = Checking(Rib("s", written), set()), []

    def rule(check, at, number):
        seen.append(number)
        return [Fault(at, "it is odd")] * (number % 2)

    assert [len(list(check.once("kind", rule, (), n))) for n in (1, 2, 3)] == [1, 0, 0]
    assert (seen, check.used_tunnels) == ([1, 2], {"t"})


def test_an_item_is_still_like_a_named_tuple():
    model, text = made = item(LabelEntry(pop=True))
    with warns_once("Item.__getitem__"):
        assert made[0] is model
    assert made._asdict() == {"model": model, "text": text}
    assert made._replace(text="{}") == (model, "{}")


def serving(work):
    """Run `work(service, name)` on three sites. `name` is the first switch's."""

    async def main():
        with open_store(None) as store:
            async with running_service(load(THREE_SITES), store) as service:
                await asyncio.gather(*(each.ready.wait() for each in service.fleet.agents.values()))
                await work(service, next(iter(service.fleet.agents)))

    loops.run(main())


@pytest.mark.parametrize("how", ["by_edits", "by_planning"])
def test_a_proposal_is_applied_and_reverted(how):
    async def work(service, name):
        proposals, agent = old("service.proposal"), service.agent(name)
        with warns_once("Service.expansion", "Service.ribs"):
            expansion = service.expansion
        assert expansion.switches == load(THREE_SITES).switches
        tunnel, before = next(iter(expansion.added[name].tunnels)), agent.plan.entries.copy()
        changes = {Ref("route", name, NEW): item(route(tunnel=tunnel, push=7))}
        more = [service.store] * (how == "by_planning")
        made = getattr(proposals, how)(changes, service.objects, expansion, service.fleet, *more)
        assert isinstance(made, proposals.Proposal) and made.changes == changes
        (step,) = made.steps
        assert isinstance(step, proposals.Edited if how == "by_edits" else proposals.Replanned)
        tables = old("service.preview").table_changes(made, service.fleet)
        assert list(tables) == [name] and tables[name]["insert"] == len(list(step.updates())) > 1
        assert made.expansion.switches[name].routes != expansion.switches[name].routes

        where = agent.plan.route(*NEW)
        assert where in (keys := step.apply()) and await agent.push(keys) == []
        assert agent.reconciler.wanted[where].action == "forward"
        assert step.revert() >= {where} and where not in agent.reconciler.wanted
        assert agent.plan.entries == before

    serving(work)


def test_proposals_that_come_to_nothing():
    async def work(service, name):
        proposals, agent = old("service.proposal"), service.agent(name)
        given, before = (
            (service.objects, service.expansion, service.fleet),
            dict(agent.plan.entries),
        )
        label = {Ref("label", name, LabelPlace(None, 50)): item(LabelEntry(pop=True))}
        faulty = label | {Ref("route", name, NEW): item(route(tunnel="none", push=7))}
        assert proposals.by_edits(faulty, *given) is None and agent.plan.entries == before
        with pytest.raises(Invalid, match="no tunnel named 'none'"):
            proposals.by_planning(faulty, *given, service.store)
        gone = {Ref("interface", name, each): None for each in agent.plan.routing.links}
        assert proposals.by_edits(gone, *given) is None
        with pytest.raises(Conflict, match="in use"):
            proposals.by_planning(gone, *given, service.store, only_deletes=True)

        for is_named in (False, True):
            steps = proposals.by_edits(label, *given).steps
            with warns_once("Proposal.__init__(expansion=)"):
                if is_named:
                    made = proposals.Proposal(label, expansion=given[1], steps=steps)
                else:
                    made = proposals.Proposal(label, given[1], steps)
            assert made.expansion is given[1] and agent.plan.entries != before
            made.discard()
            assert agent.plan.entries == before

    serving(work)


def test_status_takes_peers():
    async def work(service, name):
        told = await old("service.status").of_switch(
            service.agent(name), service.expansion.peers, 9
        )
        assert {tunnel["far_end"]["switch"] for tunnel in told["tunnels"]} == {
            *service.fleet.agents
        } - {name}

    serving(work)


def test_a_first_proposal():
    file = load(THREE_SITES)
    with open_store(None) as store:
        made = old("service.proposal").first_proposal(file.network, Fleet(store, Path(), {}))
    assert {ref.name: new.model for ref, new in made.changes.items()} == made.expansion.labels != {}
    assert (made.steps, list(made.starts)) == ([], list(file.switches))
    for name, (plan, _, _) in made.starts.items():
        assert plan.entries == old("planning").plan_switch(file, name)[0].entries
