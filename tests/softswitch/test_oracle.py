"""The built-in switch against real BMv2: the same entries and frames in, the same bytes out.

ORACLE_PACKETS in the environment asks for a longer run, with a new network for every 2,500.
"""

import os
import random
from itertools import count
from types import SimpleNamespace

import pytest

from generated import good_frames, mutated, network
from p4mpls.protocols.keyring import Keyring
from p4mpls.service import counters
from support import needs_bmv2, on_bench

PACKETS = int(os.environ.get("ORACLE_PACKETS") or 1800)
EACH = 2500 if PACKETS >= 5000 else PACKETS // 2
# Without its multicast group a packet vanishes uncounted, and BMv2 would be waited for in vain.
KEPT = ("copies", "interface", "station")


def inputs(seed):
    dice, good = random.Random(seed), good_frames(seed)
    more = dice.choices(good, k=max(0, EACH - len(good)))
    return good + [(port, mutated(frame, dice)) for port, frame in more]


def same_nonces():
    return Keyring(nonces=SimpleNamespace(take=(n.to_bytes(8) for n in count()).__next__))


@needs_bmv2
@pytest.mark.parametrize("seed", range(PACKETS // EACH))
def test_same_as_bmv2(seed):
    frames = inputs(seed)

    async def outcome(bench, sent):
        agent, each = bench.agent, []
        for index, (port, frame) in enumerate(frames):
            if index == len(frames) * 3 // 4:  # From here on, some entries refer to missing ones.
                keys = sorted(key for key in agent.plan.entries if key.table not in KEPT)
                lost = random.Random(seed).sample(keys, len(keys) // 20)
                assert await agent.reconciler.change(agent.session, {}, lost) == []
            await bench.advance(index / 10)
            await bench.receive(port, frame)
            each.append(sorted(sent))
            sent.clear()
        totals = await agent.drops(), await counters.traffic(agent.session, agent.plan)
        return each, (*totals, agent.punts_served, agent.slow_path.status())

    (ours, our_totals), (theirs, their_totals) = (
        on_bench(network(seed), outcome, target, metered=False, keyring=same_nonces())
        for target in ("builtin", "bmv2")
    )
    for (port, frame), actual, expected in zip(frames, ours, theirs, strict=True):
        assert actual == expected, f"for {frame.hex()} on port {port}"
    assert our_totals == their_totals
    assert sum(map(bool, ours)) > len(frames) / 5 and len(our_totals[0]) >= 12
