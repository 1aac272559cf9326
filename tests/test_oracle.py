"""The built-in switch against real BMv2: the same entries and frames in, the same bytes out."""

import random
from itertools import product

from scapy.layers.inet import IPOption_NOP
from scapy.utils import checksum

from icmp_rig import echo
from p4mpls import counters
from rig import (
    CORE,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    HOST,
    KINDS,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    TRANSIT,
    WEST,
    arriving,
    datagram,
    from_remote,
    inbound,
    labelled,
    outbound,
    switch,
)
from support import needs_bmv2, on_bench


def every_kind_of_tunnel():
    labels = {310: {"pop": True, **EASTWARD}, 320: {"pop": True}}
    config = switch(labels=labels, udp_checksum=True, fragment="outer")
    for n, (kind, outer) in enumerate(product(KINDS, FAMILIES)):
        name = "t" if (kind, outer) == ("mpls-udp", 4) else f"{kind}{outer}"
        push, vrf = ({}, {"vrf": "red"}) if kind == "ipip" else ({"push": [21, 22][n % 2 :]}, {})
        ends = {"type": kind, "local": LOCAL[outer], "remote": REMOTE[outer], "mtu": 400}
        config["tunnels"].setdefault(name, ends | vrf)
        config["routes"].append({"prefix": f"10.3.0.{n}", "vrf": "red", "tunnel": name, **push})
        config["labels"][400 + n] = {"tunnel": name, **({"swap": 41} if push else {"pop": True})}
    return config | {"icmp": {"rate": "unlimited"}}


def good_frames():
    packets = [inbound(4), inbound(6), inbound(options=[IPOption_NOP()] * 8), inbound(size=399)]
    stacks = [[OURS], [TRANSIT, 5, 6], [310], [320, 310, 5], [320, 320, OURS], [404, *range(9)]]
    stacks += [[400 + n] for n in range(8)]
    yield from (
        (SITE, datagram(HOST[4], f"10.3.0.{n}", size=s)) for n in range(9) for s in (51, 396)
    )
    yield from ((SITE, p) for f in FAMILIES for p in (outbound(f), echo(HOST[f], GATEWAY[f])))
    for labels, packet in product(stacks, packets):
        yield WEST, labelled(labels, 3, packet)
    for n, (kind, outer, packet) in enumerate(product(KINDS, FAMILIES, packets)):
        payload = packet if kind == "ipip" else labelled(stacks[n % len(stacks)], 3, packet)
        yield CORE, from_remote(kind, outer, payload)


def mutated(frame, dice):
    frame = bytearray(frame)
    for _ in range(dice.choice((0, 1, 1, 2))):
        frame[dice.randrange(12, min(len(frame), 110))] ^= dice.choice((1, 2, 4, 16, 64, 128, 255))
    if frame[12:14] == b"\x08\0" and dice.random() < 0.8:  # Or few would get past the first check.
        frame[24:26] = b"\0\0"
        frame[24:26] = checksum(bytes(frame[14 : 14 + 4 * (frame[14] & 15)])).to_bytes(2)
    ending = dice.random()
    if ending < 0.1:
        return bytes(frame[: dice.randrange(1, len(frame))])
    return bytes(frame) + dice.randbytes(dice.randrange(1, 30) * (ending > 0.8))


def inputs(count, seed):
    dice, good = random.Random(seed), [(port, arriving(port, p)) for port, p in good_frames()]
    return good + [(port, mutated(frame, dice)) for port, frame in dice.choices(good, k=count)]


def compare(frames):
    async def outcome(bench, sent):
        each = []
        for port, frame in frames:
            await bench.receive(port, frame)
            each.append(sorted(sent))
            sent.clear()
        agent = bench.agent
        totals = await agent.drops(), await counters.traffic(agent.session, agent.plan)
        return each, (*totals, agent.punts_served)

    (ours, our_totals), (theirs, their_totals) = (
        on_bench(every_kind_of_tunnel(), outcome, target) for target in ("builtin", "bmv2")
    )
    for (port, frame), actual, expected in zip(frames, ours, theirs, strict=True):
        assert actual == expected, f"for {frame.hex()} on port {port}"
    assert our_totals == their_totals
    assert sum(map(bool, ours)) > len(frames) / 3 and len(our_totals[0]) >= 12


@needs_bmv2
def test_same_as_bmv2():
    compare(inputs(1500, seed=1))
