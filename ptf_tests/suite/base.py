"""What every test does: configure the switch through the controller, send, and expect."""

import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import ptf
from ptf import testutils
from ptf.base_tests import BaseTest

from p4mpls import counters
from p4mpls.controller import agents_for, in_background
from p4mpls.loops import run_in_background
from p4mpls.model.load import NetworkFile, validate
from rig import arriving, leaving

PATIENCE_SECONDS = 10
# How long to listen for frames that should not come, once all that should have is there.
QUIET_SECONDS = 0.02
# BMv2 has room for about 30 frames that it has not read yet.
BURST = 16


def rows(*names):
    """Name the rows of docs/behaviour.md that a test covers. `ptf` selects by them."""

    def decorate(test):
        test.rows = names
        for name in names:
            testutils.group(name)(test)
        return test

    return decorate


class SwitchTest(BaseTest):
    # The targets that lack what a test needs, each with the reason.
    lacking = {}

    def setUp(self):
        self._reach = testutils.test_param_get("p4runtime")
        if why := self.lacking.get(self._reach["target"]):
            self.skipTest(f"{', '.join(self.rows)} on {self._reach['target']}: {why}")
        super().setUp()
        # Tests know the ports as 1 to 4. This has the switch's own numbers for them.
        self._ports = testutils.test_param_get("ports")
        self.dataplane = ptf.dataplane_instance
        self._running = ExitStack()
        self.addCleanup(self._running.close)

    def configure(self, switch):
        """Start a controller for this network. It finds the tables of the one before."""
        self._running.close()
        interfaces = {
            name: interface | {"port": self._ports[interface["port"]]}
            for name, interface in switch["interfaces"].items()
        }
        switch = switch | {"p4runtime": self._reach, "interfaces": interfaces}
        network, faults = validate({"version": 1, "switches": {"dut": switch}})
        self.assertEqual([fault for fault in faults if not fault.warning], [])
        agents = agents_for(NetworkFile(Path("test"), network, []))
        self._running.enter_context(in_background(agents))
        self.agent = agents["dut"]
        self.dataplane.flush()
        self._drops = self._read_drops()

    def traffic(self):
        return run_in_background(counters.traffic(self.agent.session, self.agent.plan))

    def new_drops(self):
        before, self._drops = self._drops, self._read_drops()
        return self._drops - before

    def send(self, port, *packets):
        """Never more than a burst ahead of the switch."""

        def received():
            return self.traffic()["ports"].get(str(self._ports[port]), {}).get("received", 0)

        before = received() if len(packets) > BURST else 0
        deadline = time.monotonic() + PATIENCE_SECONDS
        for count, packet in enumerate(packets):
            while count and count % BURST == 0 and received() < before + count:
                self.assertLess(time.monotonic(), deadline, "the switch takes no frames")
            testutils.send_packet(self, port, arriving(port, packet))

    def poll(self, seconds):
        """The next frame that the switch sends, with its port, or None."""
        result = self.dataplane.poll(timeout=seconds)
        is_frame = isinstance(result, self.dataplane.PollSuccess)
        return (result.port, bytes(result.packet)) if is_frame else None

    def collect(self, counts, **drops):
        """Require exactly so many frames by port, and drops by reason. Return the frames."""
        frames, dropped = {}, Counter()
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            short = sum(map(len, frames.values())) < sum(counts.values())
            if heard := self.poll(QUIET_SECONDS):
                frames.setdefault(heard[0], []).append(heard[1])
                continue
            dropped += self.new_drops()
            if not (short or dropped.total() < sum(drops.values())) or time.monotonic() > deadline:
                break
        found = {port: len(each) for port, each in frames.items()}, dict(dropped)
        self.assertEqual((counts, drops), found, "expected, and actual, frames by port and drops")
        return frames

    def forwarded(self, port, packet, out_port, **drops):
        """Send a packet, and return the one frame that comes of it."""
        self.send(port, packet)
        return self.collect({out_port: 1}, **drops)[out_port][0]

    def expect(self, port, packet, out_port, expected, **drops):
        self.same(leaving(out_port, expected), self.forwarded(port, packet, out_port, **drops))

    def expect_drop(self, port, packet, reason):
        self.send(port, packet)
        self.collect({}, **{reason: 1})

    def same(self, expected, actual):
        """A port may pad a frame to Ethernet's least size."""
        if actual not in (expected, expected.ljust(60, b"\0")):
            self.fail(f"\nexpected {expected.hex(' ', -2)}\nactual   {actual.hex(' ', -2)}")

    def _read_drops(self):
        return run_in_background(self.agent.drops())
