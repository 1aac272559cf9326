"""A switch with BFD on a clock of the test's, and a peer whose packets scapy builds and reads."""

from scapy.contrib.bfd import BFD
from scapy.layers.inet import UDP

from p4mpls.entries.plan import Plan
from p4mpls.model.targets import usual_cpu_port
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.slowpath.punt import Effects
from p4mpls.trace.sandbox import Sandbox
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    EAST_ROUTER,
    FAR_NET,
    LOCAL,
    REMOTE,
    SITE,
    THEIRS,
    arriving,
    from_remote,
    ip,
    labelled,
    outbound,
    switch,
)
from support import planned

ADMIN_DOWN, DOWN, INIT, UP = range(4)
FAST = {"interval": 50, "multiplier": 3}
THEIR_ID = 0x1234

_sandboxes = {}


def guarded(first, config=None):
    """The far site's routes take the path `first`, and the east link as their backup."""
    config = config or switch()
    backup = {"via": EAST_ROUTER, "push": [THEIRS], "backup": True}
    config["routes"][:2] = [
        {"prefix": net, "vrf": "red", "paths": [first, backup | {"interface": "east"}]}
        for net in FAR_NET.values()
    ]
    return config


def by_neighbor(family=4, bfd=FAST):
    return guarded({"via": CORE_ROUTER[family], "interface": "core", "bfd": bfd})


def by_tunnel(kind="mpls-udp", outer=4, **more):
    push = {} if kind == "ipip" else {"push": [THEIRS]}
    return guarded({"tunnel": "t", **push}, switch(kind, outer, bfd=FAST, **more))


class Running:
    """The compiled pipeline and a slow path that probes. `sent` has what left, with its time."""

    def __init__(self, config, target="builtin"):
        plan, pipeline = planned(config, target)
        if target not in _sandboxes:
            _sandboxes[target] = Sandbox(pipeline, usual_cpu_port(target))
        self.box, self.sent = _sandboxes[target], []
        self.box.load(plan)
        self.box.now = 100.0
        self._take(plan)

    def _take(self, plan):
        self.box.slow_path = self.slow_path = SlowPath(plan, probing=True)
        self.bfd = self.slow_path.bfd

    def restart(self):
        """A new controller finds the tables as they are. Return the entries that it changes."""
        found, old = dict(self.box._entries), self.box.plan
        self.box.plan = plan = Plan(old.routing, old.sizes, (), old.numbering())
        self._take(plan)
        self.bfd.recover(found, self.box.now, effects := Effects())
        wanted = {k: v for k, v in plan.entries.items() if k not in effects.remove} | effects.put
        return wanted.items() ^ found.items()

    def change(self, put):
        """`put` changes the RIB."""
        plan = self.box.plan
        put(plan.routing)
        delta = plan.update(plan.routing.take_delta(), (), ())
        effects = self.slow_path.adopt(plan, delta)
        self.wait(0)  # A running controller's timers go ahead of its writes.
        own = {key: plan.entries[key] for key in delta.entries if key in plan.entries}
        self.box._change(own, delta.entries.keys() - own.keys())
        self.box.carry_out(effects)

    def wait(self, seconds):
        """Let time pass, with each timer on the dot."""
        end = self.box.now + seconds
        self.jump(0)
        while (due := self.bfd.next_timer()) is not None and due <= end:
            self.jump(max(0, due - self.box.now))
        self.jump(max(0, end - self.box.now))

    def jump(self, seconds):
        """As if the controller had stood still meanwhile."""
        self.box.now += seconds
        self._note(self.box.carry_out(self.slow_path.tick(self.box.now)))

    def receive(self, frame, port=CORE):
        self._note(self.box.receive(port, frame))

    def _note(self, frames):
        self.sent += [(self.box.now, port, frame) for port, frame in frames]

    def packets(self):
        """The BFD packets since the last call, each with its time and its frame."""
        found, self.sent = [(at, f) for at, _, f in self.sent if len(f) >= 66], []
        found = [(at, f) for at, f in found if f[-30:-28] in (b"\x0e\xc8", b"\x12\xb0")]
        return [(at, BFD(frame[-24:]), frame) for at, frame in found]

    def last(self):
        return self.packets()[-1][1]

    def exit_port(self, family=4):
        ((port, _),) = self.box.receive(SITE, arriving(SITE, outbound(family)))
        return port

    @property
    def peering(self):
        (only,) = self.bfd.peerings.values()
        return only


def control(state, yours, **fields):
    usual = {"my_discriminator": THEIR_ID, "detect_mult": 3, "flags": 0, "echo_rx_interval": 0}
    usual |= {"min_tx_interval": 50_000, "min_rx_interval": 50_000}
    return BFD(**usual | {"sta": state, "your_discriminator": yours} | fields)


class Peer:
    """The far end of the running switch's one session. `wrap` puts a packet into its frame."""

    def __init__(self, running, src, dst, wrap=lambda packet: packet, port=3784):
        self.running, self._ends, self._wrap, self._port = running, (src, dst), wrap, port
        self.ours = 0

    def frame(self, payload, ttl=255, **udp):
        packet = ip(*self._ends, ttl=ttl) / UDP(sport=50000, dport=self._port, **udp)
        return arriving(CORE, self._wrap(packet / bytes(payload)))

    def say(self, state, **fields):
        self.running.receive(self.frame(control(state, self.ours, **fields)))

    def come_up(self):
        self.ours = 0
        self.say(DOWN)
        answer = self.running.last()
        assert (answer.sta, answer.your_discriminator) == (INIT, THEIR_ID)
        self.ours = answer.my_discriminator
        self.say(UP)
        assert self.running.last().sta == UP
        self.say(UP, flags="F")
        return self

    def keep_up(self, seconds, **fields):
        frame = self.frame(control(UP, self.ours, **fields))
        for _ in range(round(seconds / 0.04)):
            self.running.wait(0.04)
            self.running.receive(frame)


def neighbor(running, family=4):
    return Peer(running, CORE_ROUTER[family], CORE_SIDE[family])


def far_end(running, kind="mpls-udp", outer=4, labels=None):
    def wrap(packet):
        if kind == "ipip":
            return from_remote(kind, outer, packet)
        stack = labels or [0 if outer == 4 else 2]
        return from_remote(kind, outer, labelled(stack, 255, packet))

    return Peer(running, REMOTE[outer], LOCAL[outer], wrap)
