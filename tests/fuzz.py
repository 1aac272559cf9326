"""Feeds mutations to the generated C, the offloads, the slow path, the worker and the reader.

`make fuzz` runs this with the C built under AddressSanitizer and UndefinedBehaviorSanitizer. An
input with an outcome of a new kind is kept, to be mutated further. At the end, several threads
share one engine under ThreadSanitizer.
"""

import argparse
import gzip
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "ptf_tests/suite"))

from scapy.layers.l2 import Ether
from scapy.utils import PcapNgWriter, checksum

from fuzz_bfd import bfd_inputs
from fuzz_echo import echo_messages
from fuzz_pseudowires import pseudowire_inputs
from fuzz_worker import worker_inputs
from generated import good_frames, mutated, network
from in_process import in_process
from p4mpls.errors import P4mplsError
from p4mpls.p4runtime.codes import PUNTS
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import frames as framing
from p4mpls.packet import packets
from p4mpls.replay.capture import read_capture
from p4mpls_switch.compiler import find_compiler
from racing import race
from support import write_capture
from unfinished import (
    OFFLOAD,
    PLAIN,
    SCTP_PACKETS,
    SHAPES,
    data_chunks,
    finished,
    link,
    merged,
    on_the_wire,
    sctp_frame,
    undone,
    unfinished,
    v4,
)

SANITIZERS = "-Werror -O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
ROUND = 5000


def havoc(data, corpus, dice):
    data = bytearray(data)
    for _ in range(dice.choice((1, 1, 2, 4))):
        at = dice.randrange(min(len(data), dice.choice((64, 160, 9999))) or 1)
        size = dice.choice((1, 2, 4, 8))
        match dice.randrange(5):
            case 0:
                data[at : at + size] = dice.choice(
                    (bytes(size), b"\xff" * size, dice.randbytes(size))
                )
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = data[at : at + size] * dice.choice((1, 2, 50))
            case 3:
                data[at:] = dice.choice(corpus)[at:]
            case 4:
                data[at : at + 1] = bytes(
                    [dice.choice((0, 1, 4, 17, 41, 43, 44, 47, 51, 58, 60, 137))]
                )
    return bytes(data[:20000])


def with_sums_mended(frame):
    """So that a mutated packet, or ICMP message, gets past its checksum."""
    data = framing.payload(frame)
    if (packet := packets.read_ip(data, quoted=True)) is None or len(data) > 65000:
        return frame
    body = data[len(packet.header) :]
    if packet.is_icmp and len(body) >= 4:
        pseudo = packets.pseudo_header(packet.src, packet.dst, 58, len(body)) * (
            packet.version == 6
        )
        body = body[:2] + checksum(pseudo + body[:2] + b"\0\0" + body[4:]).to_bytes(2) + body[4:]
    return frame[: len(frame) - len(data)] + packets.with_payload(packet.header, body)


def frame_from(corpus, dice):
    index = dice.randrange(len(corpus))
    frame = (
        mutated(corpus[index], dice) if dice.random() < 0.5 else havoc(corpus[index], corpus, dice)
    )
    return index, (with_sums_mended(frame) if dice.random() < 0.6 else frame) or b"\0"


def fuzz_the_switch(dice):
    """Frames from the wire, and now and then from the CPU port with any header."""
    ports, corpus = map(list, zip(*good_frames(seed := dice.randrange(1000)), strict=True))
    running, seen = in_process(network(seed)), set()
    for _ in range(ROUND):
        index, frame = frame_from(corpus, dice)
        port = ports[index]
        if dice.random() < 0.02:
            head = bytes([dice.choice((0, 1, 3, 4, 9)), 0, port]) + dice.choice(
                (bytes(7), dice.randbytes(7))
            )
            port, frame = 255, head + frame
        yield f"network {seed}, port {port}: {frame.hex()}"
        before = running.punts + running.slow_path.drops
        try:
            sent = running.receive(port, frame) + running.let_pass(0.02)
        except ValueError:
            if port != 255:  # Its punt may have an origin that no controller gives.
                raise
            continue
        news = running.punts + running.slow_path.drops - before
        outcome = frozenset(news), tuple((out, data[12:15]) for out, data in sent[:3])
        if outcome not in seen and port != 255:
            seen.add(outcome)
            ports.append(port)
            corpus.append(frame)


def fuzz_the_pseudowires(dice):
    return pseudowire_inputs(dice, ROUND)


def fuzz_the_offloads(dice):
    """Any frame with any request. The frames that come out must hold all of its payload."""
    sizes = (0, 1, 99, 100, 350)
    corpus = [unfinished(shape, dice.choice(sizes), 100) for shape in SHAPES.values()]
    sctp = sctp_frame(link() / v4(), data_chunks(3, 20, 700, 700, 1400))
    corpus += [(OFFLOAD.pack(0, SCTP_PACKETS, 0, 1500, 0, 0), sctp)] * 3
    frames = [frame for _, frame in corpus]
    for _ in range(ROUND):
        offload, frame = dice.choice(corpus)
        fields = list(OFFLOAD.unpack(offload))
        if dice.random() < 0.5:
            index = dice.randrange(len(fields))
            near = fields[index] + dice.randrange(-9, 9), len(frame) - dice.randrange(20)
            fields[index] = dice.choice((0, 1, 5, 8, -1, *near)) % (256 if index < 2 else 65536)
        if dice.random() < 0.3:
            frame = havoc(frame, frames, dice)
        else:  # Most changes of length are refused at once.
            at = dice.randrange(min(len(frame), 160))
            frame = frame[:at] + dice.choice((b"\0", b"\xff", dice.randbytes(1))) + frame[at + 1 :]
        yield f"offload {fields}: {frame.hex()}"
        made = finished(OFFLOAD.pack(*fields), frame)
        if len(made) > 1:
            head = (sum(map(len, made)) - len(frame)) // (len(made) - 1)
            assert b"".join(each[head:] for each in made) == frame[head:]
        elif made:
            assert len(made[0]) == len(frame)


def fuzz_the_merging(dice):
    """Any burst. Cutting up what is sent must give that burst again."""
    shapes = [*SHAPES.values(), *list(PLAIN.values())[:4] * 5]
    runs = [
        on_the_wire(each, dice.choice((4, 350, 400)), dice.choice((99, 100))) for each in shapes
    ]
    every, joined = [frame for run in runs for frame in run], 0
    for _ in range(ROUND):
        frames = [frame for _ in range(dice.choice((1, 1, 3))) for frame in dice.choice(runs)]
        at, byte, index = dice.randrange(100), dice.randbytes(1), dice.randrange(len(frames))
        match dice.randrange(4):
            case 0:
                frames[index] = havoc(frames[index], every, dice)
            case 1:
                frames[index] = frames[index][:at]
            case 2:  # The same in all, so that they still agree.
                frames = [frame[:at] + byte + frame[at + 1 :] for frame in frames]
            case 3:  # Two words trade places, which no checksum notices.
                f, at = frames[index], at & ~1
                frames[index] = f[:at] + f[at + 2 : at + 4] + f[at : at + 2] + f[at + 4 :]
        mtu = dice.choice((1500, 1500, 140))
        yield f"MTU {mtu}: {' '.join(frame.hex() for frame in frames)}"
        sent = merged(frames, mtu)
        assert [frame for each in sent for frame in undone(each)] == frames
        joined += len(sent) < len(frames)
    assert joined > ROUND / 20


def fuzz_the_slow_path(dice):
    """Any frame under any reason, whether or not the pipeline would punt it so."""
    seed = dice.randrange(1000)
    corpus = [frame for _, frame in good_frames(seed)]
    running = in_process(network(seed))
    plan, numbers = running.plan, {}
    for key, action in plan.entries.items():
        for name, value in (*key.match, *action.arguments):
            numbers.setdefault(name, [0]).append(value)
    for step in range(ROUND):
        punt = Punt(frame_from(corpus, dice)[1].ljust(14, b"\0"), dice.choice(PUNTS))
        chosen = {name: dice.choice(numbers[name]) for name in ("port", "vrf", "next_hop")}
        chosen |= {
            name: dice.choice((0, dice.choice(numbers["tunnel"])))
            for name in ("tunnel_in", "tunnel_out")
        }
        chosen |= {"neighbor": dice.choice((0, dice.choice(numbers["neighbor"])))}
        chosen |= {"pops": dice.randrange(4), "switched": dice.random() < 0.3}
        punt = replace(punt, room=dice.choice((0, 30, 68, 300, 1500)), **chosen)
        yield f"network {seed}: {punt}"
        running.slow_path.handle(punt, step / 50)
        running.slow_path.tick(step / 50)


def fuzz_bfd(dice):
    return bfd_inputs(dice, ROUND, havoc)


def fuzz_the_worker(dice):
    return worker_inputs(dice, ROUND, frame_from)


def fuzz_the_echo_messages(dice):
    return echo_messages(dice, havoc, ROUND)


def fuzz_the_capture_reader(dice):
    with tempfile.TemporaryDirectory() as name:
        path, some = Path(name, "capture"), [f for _, f in good_frames(0)[:6:3]]
        corpus = [write_capture(path, enumerate(some)).read_bytes()]
        with PcapNgWriter(str(path)) as writer:
            writer.write([Ether(frame) for frame in some])
        corpus += [path.read_bytes(), gzip.compress(corpus[0])]
        seen = set()
        for _ in range(ROUND):
            path.write_bytes(data := havoc(dice.choice(corpus), corpus, dice))
            yield data.hex()
            try:
                outcome = len(list(read_capture(path)))
            except P4mplsError as error:
                outcome = "".join(filter(str.isalpha, str(error)))[:90]
            if outcome not in seen:
                seen.add(outcome)
                corpus.append(data)


TARGETS = (
    fuzz_the_switch,
    fuzz_the_pseudowires,
    fuzz_the_offloads,
    fuzz_the_merging,
    fuzz_the_slow_path,
    fuzz_the_worker,
    fuzz_bfd,
    fuzz_the_echo_messages,
    fuzz_the_capture_reader,
)


def fuzz(seconds, seed, last_input):
    """Each target gets at least one round. A sanitizer ends the process, so inputs go to a file."""
    dice, counts, deadline = random.Random(seed), Counter(), None
    with open(last_input, "w") as last:
        while deadline is None or time.monotonic() < deadline:
            for target in TARGETS:
                for description in target(dice):
                    counts[target.__name__] += 1
                    os.pwrite(last.fileno(), f"{target.__name__}: {description}\n\0".encode(), 0)
            deadline = deadline or time.monotonic() + seconds
    return counts


def under_sanitizers(seconds, seed):
    ask = [*find_compiler(), "-print-file-name=libasan.so"]
    library = subprocess.run(ask, capture_output=True, text=True).stdout.strip()
    if not Path(library).is_absolute():
        sys.exit("the C compiler has no libasan.so; install gcc, or name it with CC")
    settings = {"LD_PRELOAD": library, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    print(f"Fuzzing for {seconds} seconds from seed {seed}, once the C is built", flush=True)
    with tempfile.NamedTemporaryFile("r") as last:
        command = [
            sys.executable,
            __file__,
            f"--seconds={seconds}",
            f"--seed={seed}",
            f"--last={last.name}",
        ]
        done = subprocess.run(command, env=os.environ | settings | {"P4MPLS_CFLAGS": SANITIZERS})
        if done.returncode:
            sys.exit(f"Failed. The last input was for {last.read().partition(chr(0))[0]}")
    # ThreadSanitizer cannot start where addresses are very random.
    race("-g", "-fsanitize=thread", launcher=("setarch", "--addr-no-randomize"))
    print("threads: no race")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--last", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.last:
        for name, count in fuzz(options.seconds, options.seed, options.last).items():
            print(f"{name.replace('_', ' ')}: {count:,} inputs, and no fault")
    else:
        under_sanitizers(options.seconds, options.seed)
