"""Three nodes, several writers and traffic, through one fault after another: `make faults`."""

import argparse
import os
import random
import tempfile
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from http.client import HTTPException
from itertools import count
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

from clusters import cluster_of
from own_network import enter_own_network
from p4mpls.cluster.membership import LEASE_SECONDS
from postgres import running_postgres
from support import wait_for

WRITERS = 3
TAKEOVER_SECONDS = 10


class Writer(threading.Thread):
    """Asks any node for one change after another, and notes what each reply promised.

    A change gives two switches a route each, or takes both away again. Some have a fault too.
    """

    def __init__(self, cluster, number, seed):
        super().__init__(daemon=True)
        self._cluster, self._number, self._random = cluster, number, random.Random(seed + number)
        self.is_stopped = threading.Event()
        # By a pair of routes' paths: whether they must be there; None, if it may be either way.
        self.expected, self.outcomes, self.revisions = {}, Counter(), {}

    def run(self):
        choose = self._random
        for step in count():
            if self.is_stopped.wait(0.1):
                return
            there = [pair for pair, is_there in self.expected.items() if is_there]
            if len(there) > 10:
                pair, adds = choose.choice(there), False
                changes = [{"op": "delete", "path": path} for path in pair]
            else:
                changes, adds = [self._route(n, step) for n in self._two_switches()], True
                pair = tuple(each["path"] for each in changes)
            if is_faulty := choose.random() < 0.15:
                label = f"switches/{choose.choice(self._cluster.switches.names)}/labels/77"
                changes.append({"op": "put", "path": label, "body": {"swap": 9, "tunnel": "none"}})
            status, body = self._ask(changes)
            self.outcomes["took a fault" if is_faulty and status == 200 else status] += 1
            if status == 200:
                self.expected[pair], self.revisions[body["revision"]] = adds, set(pair)
            else:
                self.expected[pair] = not adds if status in (422, 503) or is_faulty else None

    def _two_switches(self):
        return self._random.sample(range(len(self._cluster.switches.names)), 2)

    def _route(self, switch, step):
        """One in the VPN also changes every other switch."""
        vrf, subnet = self._random.choice([("red", "10.1"), ("default", "172.16")])
        prefix = f"{20 + 10 * self._number + switch}.{step // 256}.{step % 256}.0/24"
        path = f"/v1/switches/pe{switch}/vrfs/{vrf}/routes/{prefix}"
        return {"op": "put", "path": path, "body": {"via": f"{subnet}.{switch}.1"}}

    def _ask(self, changes):
        try:
            answer = self._random.choice(self._cluster.nodes).ask("POST", "/v1/changes", changes)
        except ConnectionRefusedError:
            return 503, None
        except (OSError, HTTPException):
            return "no reply", None
        return answer.status, answer.body


@contextmanager
def writing(cluster, seed):
    writers = [Writer(cluster, number, seed) for number in range(WRITERS)]
    for each in writers:
        each.start()
    try:
        yield writers
        assert all(each.is_alive() for each in writers)
    finally:
        for each in writers:
            each.is_stopped.set()
    for each in writers:
        each.join()


def _taken_over(cluster, node, fault):
    """How long it takes until each of its switches obeys a higher election id, and is served."""
    switches = cluster.switches
    before = {name: switches.primary(name) for name in cluster.served_by(node)}
    assert before
    start = time.monotonic()
    fault()
    for name, old in before.items():
        wait_for(lambda n=name, o=old: (switches.primary(n) or 0) > (o or 0), f"a node for {name}")
        switches.answers_ping(switches.names.index(name))
    seconds = time.monotonic() - start
    assert not cluster.served_by(node)
    return seconds


def kill(cluster, node, choose):
    seconds = _taken_over(cluster, node, node.kill)
    node.start(cluster.file)
    return seconds


def freeze(cluster, node, choose):
    seconds = _taken_over(cluster, node, node.freeze)
    time.sleep(choose.uniform(0, cluster.lease / 4))
    node.thaw()
    return seconds


def cut_off(cluster, node, choose):
    seconds = _taken_over(cluster, node, node.cut_off)
    node.reconnect()
    return seconds


def restart_the_database(cluster, node, choose):
    cluster.postgres.stop(crash=choose.random() < 0.5)
    time.sleep(choose.uniform(0, 1.5 * cluster.lease))
    for number in range(len(cluster.switches.names)):
        cluster.switches.answers_ping(number)
    cluster.postgres.start()


FAULTS = [kill, freeze, cut_off, restart_the_database]


def endure(cluster, faults, seed, tell=lambda text: None):
    """Return how the writers' requests ended, and how long each takeover took."""
    choose, switches, takeovers = random.Random(seed), cluster.switches, defaultdict(list)
    switches.all_pass()
    lost = switches.lost("red")
    with (
        switches.traffic("red", 0.02),
        switches.traffic("blue", 0.5),
        writing(cluster, seed) as writers,
    ):
        for number in range(faults):
            done = sum(each.outcomes[200] for each in writers)
            wait_for(lambda d=done: sum(w.outcomes[200] for w in writers) > d + 2, "changes")
            time.sleep(choose.uniform(0, 0.2))
            fault, node = FAULTS[number % len(FAULTS)], choose.choice(cluster.nodes)
            if seconds := fault(cluster, node, choose):
                takeovers[fault.__name__].append(seconds)
            wait_for(lambda: _is_spread(cluster), "the switches to be spread again", 120)
            what = f"{fault.__name__.replace('_', ' ')}"
            tell(f"{number + 1}: {what}" + (f" {node.name}, {seconds:.1f} s" if seconds else ""))
    assert switches.lost("red") == lost, "plain packets were dropped"
    cluster.settle()
    _require_promises(cluster, writers)
    cluster.require_equal(cluster.nodes[0])
    switches.all_pass()
    return sum((each.outcomes for each in writers), Counter()), takeovers


def _is_spread(cluster):
    loads, elections = Counter(cluster.owners().values()), cluster.elections()
    is_even = [loads[each.name] for each in cluster.nodes] == [len(elections) // 3] * 3
    return is_even and all(cluster.switches.primary(name) == n for name, n in elections.items())


def _require_promises(cluster, writers):
    stored = {f"/v1/{path}" for (path,) in cluster.query("SELECT path FROM objects")}
    made = defaultdict(set)
    for number, path in cluster.query("SELECT revision, path FROM deltas"):
        made[number].add(f"/v1/{path}")
    assert not any(path.endswith("/labels/77") for paths in made.values() for path in paths)
    for writer in writers:
        assert writer.outcomes.keys() <= {200, 422, 503, 504, "no reply"}, writer.outcomes
        for pair, is_there in writer.expected.items():
            found = {path in stored for path in pair}
            assert len(found) == 1, f"half of a change was made: {pair}"
            assert is_there in (None, *found), f"expected there: {is_there}; for {pair}"
            was_acknowledged = set(pair) in writer.revisions.values()
            assert was_acknowledged or is_there is None or set(pair) not in made.values(), pair
        assert {number: made[number] for number in writer.revisions} == writer.revisions


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    options = parser.parse_args()
    enter_own_network()
    print(f"Seed {options.seed}", flush=True)
    with (
        tempfile.TemporaryDirectory(prefix="p4mpls-") as folder,
        running_postgres() as postgres,
        cluster_of(Path(folder), postgres, 6, LEASE_SECONDS) as cluster,
    ):
        try:
            outcomes, takeovers = endure(
                cluster.start(), options.faults, options.seed, lambda text: print(text, flush=True)
            )
        except AssertionError:
            for node in cluster.nodes:
                print(f"The end of {node.name}'s log:\n{node.log.read_text()[-4000:]}")
            raise
    sent = sum(count for way, count in cluster.switches.sent.items() if way[0] == "red")
    print(f"Replies to changes: {dict(outcomes)}\nPlain packets: {sent:,}, and none was dropped")
    for name, seconds in takeovers.items():
        print(f"Served again after {name}: {min(seconds):.1f} to {max(seconds):.1f} s")
    slowest = max(map(max, takeovers.values()), default=0)
    assert slowest <= TAKEOVER_SECONDS, f"a takeover took {slowest:.1f} s"


if __name__ == "__main__":
    main()
