"""A PE with BGP, and the routers that it talks to, all on loopback addresses.

The controller runs in this process, and the switch in another. Packets are put through a copy of
the tables that were read from that switch.
"""

import copy
import json
import os
import re
import shutil
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bgp_peers import Bird, Frr, free_port
from manual import blocks
from p4mpls.check.load import NetworkFile, validate
from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.pipeline import BMV2_JSON, P4INFO, PREBUILT, pipeline_for
from p4mpls.rib.table import Source
from p4mpls.service.paths import locate
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system.loops import entered_in_background, run_in_background
from p4mpls.system.processes import switch_process
from p4mpls.trace.sandbox import Sandbox
from rig import switch
from support import wait_for

US, PE, ODD, REFLECTOR = "127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.9"
RED = {"rd": "65000:1", "import": ["65000:100"], "export": ["65000:100"], "label": 100}
SIZES = {"route_v4": 128, "next_hop": 256, "tunnel": 16}

_QUICKLY = "strict bind; connect delay time 1; connect retry time 1; error wait time 1, 1;"
_BIRD_PE = """
router id 10.255.0.2;
vpn4 table vpntab4;
vpn6 table vpntab6;
protocol device {{}}
protocol bgp reflector {{
  local {PE} port {port} as 65000; neighbor {REFLECTOR} port {reflector} as 65000; {quickly}
  vpn4 mpls {{ table vpntab4; import all; export all; }};
  vpn6 mpls {{ table vpntab6; import all; export all; extended next hop on; }};
}}
protocol bgp ours {{
  local {PE} port {port} as 65000; neighbor {US} port {ours} as 65000; {quickly}
  graceful restart on;
  ipv4 mpls {{ import all; export where source = RTS_STATIC; }};
  ipv6 mpls {{ import all; export where source = RTS_STATIC; extended next hop on; }};
}}
"""
_FRR_PE = """
router bgp 65000
 bgp router-id 10.255.0.2
 no bgp default ipv4-unicast
 no bgp network import-check
 neighbor {REFLECTOR} remote-as 65000
 neighbor {REFLECTOR} port {reflector}
 neighbor {REFLECTOR} update-source {PE}
 neighbor {REFLECTOR} timers connect 1
 neighbor {US} remote-as 65000
 neighbor {US} port {ours}
 neighbor {US} update-source {PE}
 neighbor {US} timers connect 1
 address-family ipv4 unicast
  neighbor {US} activate
 exit-address-family
 address-family ipv4 vpn
  neighbor {REFLECTOR} activate
 exit-address-family
 address-family ipv6 vpn
  neighbor {REFLECTOR} activate
 exit-address-family
"""


def pe(port, **peers):
    """The suite's usual switch, with BGP in the place of its tunnel, VPN routes and labels."""
    config = switch()
    del config["tunnels"], config["labels"], config["routes"][:2]
    blue = {"port": 5, "vrf": "blue", "addresses": ["10.1.0.254/24"]}
    config["interfaces"]["blue"] = blue
    config["vrfs"] = {"red": RED, "blue": {"rd": "65000:11", "import": "65000:200"}}
    config["vrfs"]["blue"]["export"] = "65000:200"
    config["bgp"] = {
        "as": 65000,
        "listen": {"address": US, "port": port},
        "tunnel": {"type": "mpls-udp", "local": "10.255.0.1", "udp_checksum": True},
        "remotes": ["10.255.0.0/24"],
        "peers": {name: {"as": 65000, "passive": True} | each for name, each in peers.items()},
    }
    return copy.deepcopy(config)


def reflector(kind, folder, port, ours):
    """As the manual has it. It connects to us, since GoBGP would wait for five seconds first."""
    text = dict(blocks("docs/bgp.md"))[kind]
    if kind == "bird":
        text = text.replace("192.0.2.9 as 65000;", f"{REFLECTOR} port {port} as 65000; {_QUICKLY}")
        text = text.replace("192.0.2.1 as", f"{US} port {ours} as")
        return Bird(folder, text.replace("192.0.2.2 as 65000;", f"{PE} as 65000; passive;"))
    more = (
        f" neighbor {US} port {ours}\n neighbor {PE} passive\n neighbor clients timers connect 1\n"
    )
    more += f" neighbor clients update-source {REFLECTOR}\n"
    text = text.replace("192.0.2.1", US).replace("192.0.2.2", PE)
    return Frr(
        folder, text.replace(" address-family", f"{more} address-family", 1), REFLECTOR, port
    )


def far_pe(kind, folder, port, reflector, ours):
    names = {"PE": PE, "US": US, "REFLECTOR": REFLECTOR, "quickly": _QUICKLY}
    names |= {"port": port, "reflector": reflector, "ours": ours}
    if kind == "bird":
        return Bird(folder, _BIRD_PE.format(**names))
    return Frr(folder, _FRR_PE.format(**names), PE, port)


def _small(folder):
    """The shipped pipeline, but with tables that a test can fill."""
    (made := folder / "small").mkdir()
    shutil.copy(PREBUILT / "v1model" / BMV2_JSON, made)
    p4info = json.loads((PREBUILT / "v1model" / P4INFO).read_text())
    for table in p4info["tables"]:
        table["size"] = str(SIZES.get(table["preamble"]["alias"], table["size"]))
    (made / P4INFO).write_text(json.dumps(p4info))
    return str(made)


class Ours:
    """The controller and its switch, named `s`. The controller may stop and start again."""

    def __init__(self, folder, config):
        self.folder, self._stack, self._running = folder, ExitStack(), ExitStack()
        address = f"127.0.0.1:{free_port()}"
        self._stack.enter_context(switch_process("builtin", address, {}, folder / "switch.log"))
        self.config = config | {"p4runtime": {"address": address, "pipeline": _small(folder)}}
        self._sandbox = None

    def start(self):
        network, faults = validate({"version": 1, "switches": {"s": self.config}})
        assert all(fault.warning for fault in faults), faults
        store = self._running.enter_context(open_store(self.folder / "state"))
        starting = running_service(NetworkFile(self.folder / "n", network, []), store, "file")
        self.service = self._running.enter_context(entered_in_background(starting))
        wait_for(self.agent.ready.is_set, "the switch to compile its pipeline", 300)
        return self

    def stop(self):
        failures = self.service.fleet.supervisor.failures
        self._running.close()
        assert not failures

    def __enter__(self):
        with ExitStack() as failing:
            failing.enter_context(self._stack)
            failing.enter_context(self._running)
            self.start()
            failing.pop_all()
        return self

    def __exit__(self, *_):
        with self._stack:
            self.stop()

    @property
    def agent(self):
        return self.service.agent("s")

    @property
    def learner(self):
        return self.service.bgp["s"]

    def ask(self, question):
        """In the controller's own thread."""

        async def asked():
            return question()

        return run_in_background(asked())

    def change(self, path, body=None, dry_run=False):
        """PUT, or without a body DELETE. The path starts at the switch."""
        ref = locate(f"switches/s/{path}".rstrip("/"))

        def stage(draft):
            draft.delete(ref) if body is None else draft.put(ref, body)

        return run_in_background(self.service.change(stage, "", dry_run))

    def restore(self):
        self.change("", self.config)

    def peer(self, name):
        return self.ask(lambda: {row["name"]: row for row in self.learner.peers()})[name]

    def up(self, *names):
        for name in names:
            wait_for(lambda n=name: self.peer(n)["state"] == "established", f"{name} to be up")

    def rows(self, prefix=None):
        learner = self.learner
        rows = self.ask(lambda: [row for key in learner.keys() for row in learner.route(key)])  # noqa: SIM118
        return [row for row in rows if prefix in (None, row["prefix"])]

    def settled(self):
        wait_for(lambda: self.ask(lambda: self.learner.is_idle and self.agent.in_sync), "quiet")

    def verdicts(self, prefix, count=1):
        """Wait for so many rows of a prefix. Return why each is not installed; None if it is."""
        wait_for(lambda: len(self.rows(prefix)) == count, f"{count} rows for {prefix}")
        self.settled()
        return [row["reason"] for row in self.rows(prefix)]

    def tunnels(self):
        return self.ask(lambda: set(self.agent.plan.routing.tunnel_sources[Source.BGP]))

    def tables(self):
        """What the switch has, which must be all that the controller wants."""
        return self._read()[0]

    def _read(self):
        async def read():
            async with self.service.lock:
                found, plan = await self.agent.session.read(), self.agent.plan
                is_whole = found == self.agent.reconciler.wanted
                return is_whole and (found, plan.routing.copy(), plan.numbering())

        self.settled()
        return wait_for(lambda: run_in_background(read()), "the switch to have what is wanted")

    def forward(self, port, *frames):
        """The ports and frames that leave for these."""
        tables, rib, numbering = self._read()
        pipeline = pipeline_for(rib.switch.p4runtime, Path("test"))
        plan = Plan(rib, pipeline.sizes, (), numbering)
        assert plan.entries.items() <= tables.items(), "a plan made afresh differs"
        if self._sandbox is None:
            self._sandbox = Sandbox(pipeline)
            self._stack.callback(self._sandbox.close)
        self._sandbox.load(plan)
        return [each for frame in frames for each in self._sandbox.receive(port, frame)]

    def speaker(self):
        """The process id of this controller's one gobgpd."""
        (found,) = (
            int(child)
            for task in Path(f"/proc/{os.getpid()}/task").iterdir()
            for child in (task / "children").read_text().split()
            if Path(f"/proc/{child}/comm").read_text() == "gobgpd\n"
        )
        return found


class Rig:
    """Our PE, a reflector and a far PE, of which one is BIRD and the other FRR.

    The far PE has a session with ours too: BIRD for labelled unicast, and FRR for plain IPv4.
    """

    def __init__(self, ours, reflector, far, port):
        self.ours, self.reflector, self.far, self.port = ours, reflector, far, port
        self.bird = far if isinstance(far, Bird) else reflector

    def withdrawals(self):
        """How many routes the reflector has taken back from the far PE."""
        name, way = ("reflector", "Import") if self.bird is self.far else ("pe2", "Export")
        said = self.bird.ask(f"show protocols all {name}")
        return sum(map(int, re.findall(rf"{way} withdraws: .* (\d+)\n", said)))

    def clear(self):
        self.far.offer()
        self.reflector.offer()
        self.ours.restore()
        wait_for(lambda: not self.ours.rows(), "all routes to go")
        self.ours.up("reflector", "far")
        self.ours.settled()


@contextmanager
def running_rig(folder, reflector_kind, far_kind):
    port, theirs = free_port(US), free_port(REFLECTOR)
    direct = ["ipv4-labeled", "ipv6-labeled"] if far_kind == "bird" else ["ipv4"]
    config = pe(port, reflector={"address": REFLECTOR}, far={"address": PE, "families": direct})
    # FRR calls a restarting peer only once, and then waits to be called.
    far_port = free_port(PE)
    name, its_port = ("far", far_port) if far_kind == "frr" else ("reflector", theirs)
    config["bgp"]["peers"][name] |= {"passive": False, "port": its_port, "local": US}
    with (
        Ours(folder, config) as ours,
        reflector(reflector_kind, folder / "reflector", theirs, port) as middle,
        far_pe(far_kind, folder / "far", far_port, theirs, port) as far,
    ):
        yield Rig(ours, middle, far, port)
