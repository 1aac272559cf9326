"""Row O5: the search for a path MTU and its timers, on a path that is simulated."""

import random

import pytest

from echo_rig import identity, reply
from in_process import in_process
from p4mpls.check.load import validate
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.protocols.ping.mtu_probing import MOST_SEARCHES
from p4mpls.protocols.ping.mtu_search import MtuSearch
from p4mpls.protocols.slow_path import SlowPath
from rig import CORE, LOCAL, REMOTE, arriving, switch
from support import planned


def search(passes, flows=1):
    made, now, sent = MtuSearch(80, 1500, flows, 1.0), 0.0, []

    def send(size, flow):
        sent.append(passes(size, flow, now))
        return len(sent)

    while not made.is_done:
        before, now = len(sent), made.due
        made.advance(now, send)
        for sequence in range(before, len(sent)):
            if sent[sequence]:
                made.heard(sequence + 1, now + 0.01)
    return made.found


def test_every_size_is_found():
    for limit in range(80, 1502):
        assert search(lambda size, flow, now, most=limit: size <= most) == min(limit, 1500)


def test_the_narrowest_path_counts_and_a_dead_one_does_not():
    limits = 1500, 1400, 0, 1450
    assert search(lambda size, flow, now: size <= limits[flow], 4) == 1400


@pytest.mark.parametrize("seconds, found", [(1.5, 1400), (1000, None)])
def test_an_outage_lowers_nothing(seconds, found):
    assert search(lambda size, flow, now: size <= 1400 and not 0.3 < now < 0.3 + seconds) == found


def test_loss_seldom_lowers_it_and_never_raises_it():
    dice = random.Random(1)
    found = [search(lambda size, *_: size <= 1400 and dice.random() > 0.05, 8) for _ in range(200)]
    assert max(found) == 1400 and found.count(1400) >= 195


class Core:
    """A slow path whose probes are answered up to a `limit`."""

    def __init__(self, config):
        self.slow_path, self.now, self.limit = SlowPath(planned(config)[0], True), 0.0, 1500

    def run(self, seconds):
        sizes, end = [], self.now + seconds
        while (due := self.slow_path.next_timer()) <= end:
            self.now = max(self.now, due)
            for frame in (each.frame for each in self.slow_path.tick(self.now).packets):
                if frame[:12] == bytes(12):  # Others announce the switch's addresses.
                    sizes.append(len(frame) - 14)
                    self._answer(frame)
        self.now = end
        return sizes

    def _answer(self, frame):
        if len(frame) - 14 <= self.limit:
            port, ids = identity(frame)
            answer = arriving(CORE, reply(REMOTE[4], LOCAL[4], (3, 1), dport=port, ids=ids))
            self.slow_path.handle(Punt(answer, Reason.FOR_SWITCH, port=CORE), self.now)

    def says(self):
        status = self.slow_path.of_tunnel("t")
        return status["probe_mtu"], status["path_mtu"]


def test_it_falls_within_a_minute_and_rises_after_ten():
    core = Core(switch("mpls-gre", probe_mtu=True))
    assert core.says() == ("searching", 1500)
    assert len(core.run(100)) == 8 and core.says() == ("confirmed", 1500)
    core.limit = 1333
    core.run(35)
    assert core.says() == ("confirmed", 1333)
    for _ in range(26):  # What ICMP teaches would have aged out by now.
        core.run(30)
        assert core.says() == ("confirmed", 1333)
    core.limit = 1450
    assert max(core.run(200)) == 1333
    core.run(200)
    assert core.says() == ("confirmed", 1450)


def test_a_far_end_that_does_not_answer_changes_nothing():
    core = Core(switch("mpls-gre", probe_mtu=True))
    core.limit = 0
    core.run(100)
    assert core.says() == ("no_answer", 1500) and len(core.run(330)) == 60
    core.limit = 300
    core.run(40)
    assert core.says() == ("confirmed", 576)


def test_many_tunnels_take_turns():
    config = switch("mpls-gre", probe_mtu=True)
    config["tunnels"] |= {f"t{n}": config["tunnels"]["t"] | {"key": n} for n in range(20)}
    core = Core(config)
    assert len(core.slow_path.tick(0).packets) > len(core.slow_path.probes.runs) == MOST_SEARCHES
    core.run(10)
    assert {core.slow_path.of_tunnel(name)["probe_mtu"] for name in config["tunnels"]} == {
        "confirmed"
    }


def test_replay_and_trace_send_no_probes():
    assert in_process(switch(probe_mtu=True)).let_pass(1000) == []


def test_it_needs_a_tunnel_that_sends_to_one_address():
    config = switch(probe_mtu=True, remote="10.255.1.0/24") | {"routes": []}
    (fault,) = validate({"version": 1, "switches": {"s": config}})[1]
    assert fault.path[-1] == "probe_mtu" and "one address" in fault.cause
