"""The Tofino program against the v1model one: the same network and frames in, the same bytes out.

Each difference must be one that docs/tofino.md lists. AGREEMENT_SEEDS in the environment asks for a
longer run.
"""

import os
import random
import re
from collections import Counter
from contextlib import closing
from typing import NamedTuple

import pytest
from scapy.utils import checksum

from generated import good_frames, mutated
from generated_tofino import fitted
from p4mpls.model.targets import TOFINO_MAX_PUSH, usual_cpu_port
from p4mpls.packet import frames
from p4mpls.trace.decode import layers
from p4mpls.trace.sandbox import Sandbox
from support import SIMULATED, planned

SEEDS = int(os.environ.get("AGREEMENT_SEEDS") or 2)
MUTATIONS = 600
LEAST_FRAME = 60


class Outcome(NamedTuple):
    sent: list[tuple[int, bytes]]
    drops: dict[str, int]


def described(frame):
    return " | ".join(f"{name} {text}" for name, text in layers(frame, {6635}))


def without_identification(frame):
    """The two programs count a tunnel's packets differently. A wrong checksum stays as it is."""
    frame = bytearray(frame)
    for found in re.finditer(rb"(?s)(?=\x45.{11}\x0a\xff\x00\x01.{4})", bytes(frame)):
        if checksum(bytes(frame[(at := found.start()) : at + 20])) == 0:
            frame[at + 4 : at + 6] = frame[at + 10 : at + 12] = b"\0\0"
    return bytes(frame)


class Switch:
    def __init__(self, config, target):
        self._plan, pipeline = planned(config, target)
        self._sandbox = Sandbox(pipeline, usual_cpu_port(target))
        self.close = self._sandbox.close
        self.forget()

    def forget(self):
        self._sandbox.load(self._plan)
        self._drops = self._sandbox.drops()

    def outcome(self, port, frame):
        sent = [
            (out, without_identification(each).ljust(LEAST_FRAME, b"\0"))
            for out, each in self._sandbox.receive(port, frame)
        ]
        before, self._drops = self._drops, self._sandbox.drops()
        return Outcome(sorted(sent), dict(self._drops - before))


def is_padding_kept(frame, plain, padded):
    """Whether the frames differ only by the end of this one, and in a few lengths and sums."""

    def is_longer(short, long):
        changed = sum(a != b for a, b in zip(short.rstrip(b"\0"), long, strict=False))
        is_extended = len(long) > len(short) or len(short) == LEAST_FRAME
        # What ends a reassembled packet may have come in another frame.
        is_its_end = frame.endswith(long[len(short) :]) or "a fragment" in described(frame)
        return is_extended and is_its_end and changed <= 8

    pairs = list(zip(plain, padded, strict=False))
    return [port for port, _ in plain] == [port for port, _ in padded] and all(
        a == b or is_longer(a[1], b[1]) for a, b in pairs
    )


def row_that_explains(frame, v1model, tofino):
    """The row of "Where the chip differs" or of "What does not fit", or None."""
    text = described(frame)

    def dropped(*reasons):
        return not tofino.sent and set(tofino.drops) <= set(reasons) and tofino.drops

    def has(pattern):
        return re.search(pattern, text)

    arrival = frames.read_frame(frame, False)
    is_padded = arrival.datagram and len(arrival.beneath) > len(arrival.datagram.data)
    extra = [described(each[1]) for each in v1model.sent if each not in tofino.sent]
    ethertype = int.from_bytes(frame[16:18] if frame[12:14] == b"\x81\0" else frame[12:14])
    rows = {
        "C1": frame[0] & 1 and dropped("not_unicast"),
        "L12": ethertype <= 1500 and dropped("unknown_ethertype"),
        "E5": ethertype in (0x8100, 0x88A8) and dropped("unknown_ethertype", "unknown_interface"),
        "T9": has("GRE protocol (0x8847, |(?!0x8847))") and dropped("not_served"),
        "E4": has("MPLS") and dropped("wrong_payload"),
        "L8": has("MPLS label [027],|a fragment") and dropped("too_many_pops"),
        "L9": has(r"MPLS label 1,"),
        "L10": has(r"MPLS label 7,") and tofino.drops and tofino.drops != v1model.drops,
        "T1": has(r"(MPLS|protocol 41?,).*> (10.255.0.1|2001:db8:ff::1),")
        and dropped("not_served"),
        "E7": frame[12:14] == b"\x86\xdd"
        and frame[20] in (0, 60)
        and v1model == ([], {"unknown_tunnel": 1})
        and dropped("not_served"),
        "G5": has("ESP|DTLS") and dropped("not_served"),
        "G4": v1model == ([], {"bad_ip_header": 1}) and not tofino.sent and tofino.drops,
        "T14": v1model.drops == tofino.drops and is_padding_kept(frame, v1model.sent, tofino.sent),
        "T14 ": is_padded and tofino.drops == {"too_big": 1},
        "R2": any(each.count("MPLS") > TOFINO_MAX_PUSH for each in extra)
        and "no_route" in tofino.drops,
        "M1": has("802.1Q|MPLS.*MPLS")
        and v1model.drops == tofino.drops == {"too_big": 1}
        and [port for port, _ in v1model.sent] == [port for port, _ in tofino.sent],
        "I8": set() < set(tofino.sent) < set(v1model.sent)
        and all("unreachable" in each for each in extra),
    }
    return next((row for row, applies in rows.items() if applies), None)


def differences(target, seed):
    """The frames that the programs treat differently, and how many both forward alike."""
    config, dice, good = fitted(seed, target), random.Random(seed), good_frames(seed)
    more = [(port, mutated(frame, dice)) for port, frame in dice.choices(good, k=MUTATIONS)]
    found, forwarded = [], 0
    with closing(Switch(config, "builtin")) as one, closing(Switch(config, target)) as other:
        for port, frame in good + more:
            frame = frame.ljust(LEAST_FRAME, b"\0")
            v1model, tofino = one.outcome(port, frame), other.outcome(port, frame)
            if v1model == tofino:
                forwarded += bool(tofino.sent)
                continue
            found.append((port, frame, v1model, tofino))
            if any(not each.drops for each in (v1model, tofino)):  # One may have learned something.
                one.forget()
                other.forget()
    return found, forwarded


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("target", SIMULATED)
def test_only_the_documented_differences(target, seed):
    found, forwarded = differences(target, seed)
    rows = Counter()
    for port, frame, v1model, tofino in found:
        row = row_that_explains(frame, v1model, tofino)
        assert row, f"port {port}: {described(frame)}\n{frame.hex()}\n{v1model}\n{tofino}"
        rows[row] += 1
    assert forwarded > 100 and rows.total() < 300, rows


def test_a_difference_that_no_row_has_is_noticed():
    """But for a few frames, such as those with a router alert, whose row allows anything."""
    excused, tried = Counter(), 0
    with closing(Switch(fitted(0, SIMULATED[0]), "builtin")) as switch:
        for port, frame in good_frames(0):
            right = switch.outcome(port, frame := frame.ljust(LEAST_FRAME, b"\0"))
            if len(right.sent) != 1:
                continue
            ((out, sent),), tried = right.sent, tried + 1
            changed = sent[:22] + bytes([sent[22] ^ 1]) + sent[23:]
            for fault, wrong in ("lost", []), ("port", [(9, sent)]), ("byte", [(out, changed)]):
                excused[fault] += bool(row_that_explains(frame, right, Outcome(wrong, right.drops)))
    assert tried > 100 and max(excused.values()) < tried / 20, excused
