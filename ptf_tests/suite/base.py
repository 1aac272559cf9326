"""What every test does: configure the switch through the controller, send, and expect."""

import json
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import ptf
from ptf import testutils
from ptf.base_tests import BaseTest
from scapy.packet import Raw

from p4mpls.check.load import NetworkFile, validate
from p4mpls.model.targets import chip_of
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.pipeline import shipped_pipeline
from p4mpls.service import counters
from p4mpls.service.controller import agents_for, in_background
from p4mpls.system.loops import run_in_background
from rig import arriving, leaving
from unprompted import is_unprompted

PATIENCE_SECONDS = 10
# How long to listen for frames that should not come, once all that should have is there.
QUIET_SECONDS = 0.02
# BMv2 has room for about 30 frames that it has not read yet.
BURST = 16

# For `lacking`: the feature is in p4src/options/, and no key of the network file asks for it.
# A test that needs a key is skipped wherever `check` refuses that.
NO_ROOM = {"tofino": "it does not fit in the chip"}
WHOLE_PUNTS = {"tofino": "Stratum cuts a punt at 2,048 bytes"}


def rows(*names):
    """Name the rows of docs/behaviour.md that a test covers. `ptf` selects by them."""

    def decorate(test):
        test.rows = names
        for name in names:
            testutils.group(name)(test)
        return test

    return decorate


class SwitchTest(BaseTest):
    # The targets that lack what a test needs, each with the reason. "tofino" stands for both chips,
    # real or simulated, and "tofino1" for the first.
    lacking = {}
    # Whether `poll` also gives the switch's announcements, and its IGMP and MLD reports.
    hears_unprompted = False
    # What lies in front of the packet-out header of a fragment.
    wrapping_bytes = 0

    def run(self, result):
        """Note how it went, for run.py's table."""
        lists = {"failed": result.failures, "error": result.errors, "skipped": result.skipped}
        before, start = {name: len(each) for name, each in lists.items()}, time.monotonic()
        super().run(result)
        news = [(name, each[-1][1]) for name, each in lists.items() if len(each) > before[name]]
        outcome, detail = news[0] if news else ("passed", "")
        test = type(self)
        record = {"module": test.__module__, "name": test.__name__, "rows": self.rows}
        record |= {"outcome": outcome, "detail": detail, "seconds": time.monotonic() - start}
        # In one write, since other runs share the file.
        with open(testutils.test_param_get("results"), "ab", buffering=0) as results:
            results.write(json.dumps(record).encode() + b"\n")

    def setUp(self):
        self._reach = testutils.test_param_get("p4runtime")
        if why := self.lacks(self.lacking):
            self._skip(why)
        super().setUp()
        # Tests know the ports as 1 to 4. This has the switch's own numbers for them.
        self._ports = testutils.test_param_get("ports")
        self.dataplane = ptf.dataplane_instance
        self._running = ExitStack()
        self.addCleanup(self._running.close)

    def configure(self, switch, **others):
        """Start a controller for this network. It finds the tables of the one before.

        The `others` are switches of the file that are never reached.
        """
        self._running.close()
        if self.hears_unprompted:
            self.dataplane.flush()
        network = self._checked(self._network(switch, others))
        nowhere = dict.fromkeys(others, "unix:nowhere")
        self.agents = agents_for(NetworkFile(Path("test"), network, []), nowhere)
        self.agent = self.agents["dut"]
        self._running.enter_context(in_background({"dut": self.agent}))
        if not self.hears_unprompted:
            self.dataplane.flush()
        self._drops = self._read_drops()

    def _skip(self, why):
        self.skipTest(f"{', '.join(self.rows)} on {self._reach['target']}: {why}")

    def _checked(self, data):
        """A network that is right but for the limits of a chip makes the test skip."""
        network, faults = validate(data)
        faults = [fault for fault in faults if not fault.warning]
        if faults and chip_of(self._reach["target"]):
            dut = data["switches"]["dut"] | {"p4runtime": {}}
            in_software = data | {"switches": data["switches"] | {"dut": dut}}
            if all(fault.warning for fault in validate(in_software)[1]):
                self._skip(f"{faults[0].path[-1]}: {faults[0].cause}")
        self.assertEqual(faults, [])
        return network

    def _network(self, switch, others):
        interfaces = {
            name: interface | {"port": self._ports[interface["port"]]}
            for name, interface in switch["interfaces"].items()
        }
        switch = switch | {"p4runtime": self._reach, "interfaces": interfaces}
        return {"version": 1, "switches": {"dut": switch, **others}}

    def stop_the_controller(self):
        self._running.close()

    def folder(self):
        return Path(self.enterContext(tempfile.TemporaryDirectory()))

    def lacks(self, targets):
        """The reason to leave out a part of a test, as `lacking` would all of it, or None."""
        chip = chip_of(target := self._reach["target"])
        names = ("tofino", f"tofino{chip}") if chip else (target,)
        return next((targets[name] for name in names if name in targets), None)

    def as_handed_in(self, fragment):
        """Intel's SDK pads a packet-out to 60 bytes, and a Tofino cannot take that off (T14)."""
        if not chip_of(target := self._reach["target"]):
            return fragment
        headers = codec_for(shipped_pipeline(target)).p4info.controller_packet_metadata
        (header,) = (each for each in headers if each.preamble.name == "packet_out")
        size = self.wrapping_bytes + sum(field.bitwidth for field in header.metadata) // 8
        size += 14 + len(fragment)
        return type(fragment)(bytes(fragment)) / Raw(bytes(60 - size)) if size < 60 else fragment

    def stop_the_clock(self):
        now = self.agent.clock()
        self.agent.clock = lambda: now

    def let_pass(self, seconds):
        """Move the controller's clock forward, and run the timers that are then due."""
        clock = self.agent.clock
        self.agent.clock = lambda: clock() + seconds
        run_in_background(self.agent.tick())

    def status(self, tunnel="t"):
        return self.agent.slow_path.status()["tunnel_status"][tunnel]

    def absorbed(self, port, packet):
        """Send a packet that the controller takes in, and of which nothing else comes."""
        before, deadline = self.agent.punts_served, time.monotonic() + PATIENCE_SECONDS
        self.send(port, packet)
        while self.agent.punts_served == before:
            self.assertLess(time.monotonic(), deadline, "the controller got no punt")
            time.sleep(0.002)
        self.collect({})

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
        deadline = time.monotonic() + seconds
        while True:
            result = self.dataplane.poll(timeout=max(deadline - time.monotonic(), 0.001))
            if not isinstance(result, self.dataplane.PollSuccess):
                return None
            if self.hears_unprompted or not is_unprompted(bytes(result.packet)):
                return result.port, bytes(result.packet)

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

    def expect_all(self, port, packet, expected, **drops):
        """`expected` has the packets for each port, in order."""
        self.send(port, packet)
        frames = self.collect({out: len(each) for out, each in expected.items()}, **drops)
        for out, each in expected.items():
            for one, frame in zip(each, frames[out], strict=True):
                self.same(leaving(out, one), frame)

    def expect_drop(self, port, packet, reason):
        self.send(port, packet)
        self.collect({}, **{reason: 1})

    def same(self, expected, actual):
        """A port may pad a frame to Ethernet's least size."""
        if actual not in (expected, expected.ljust(60, b"\0")):
            self.fail(f"\nexpected {expected.hex(' ', -2)}\nactual   {actual.hex(' ', -2)}")

    def _read_drops(self):
        return run_in_background(self.agent.drops())
