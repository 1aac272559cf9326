"""tshark, with checksum validation on, reads what the switch sends for well-formed input."""

import shutil
import subprocess

import pytest

from generated import ENDS, good_frames, network
from in_process import in_process
from support import write_capture

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark on PATH")

CHECKSUMS = ("ip", "udp", "gre", "icmp", "icmpv6")
SETTINGS = ("ip.check_checksum:TRUE", "udp.check_checksum:TRUE")
WARNING = 0x600000
# Row T7 allows it.
ZERO_CHECKSUM = "Illegal checksum value (0)"


def remarks(frames, folder):
    """For each frame: its protocols, and tshark's warnings, errors and bad checksums."""
    fields = ["frame.protocols", "_ws.expert.severity", "_ws.expert.message"]
    fields += [f"{name}.checksum.status" for name in CHECKSUMS]
    command = ["tshark", "-n", "-r", write_capture(folder / "judged.pcap", enumerate(frames))]
    command += ["-T", "fields", "-E", "aggregator=|", *(f"-e{field}" for field in fields)]
    command += [f"-o{setting}" for setting in SETTINGS]
    for line in subprocess.run(
        command, capture_output=True, text=True, check=True
    ).stdout.splitlines():
        protocols, levels, messages, *statuses = (part.split("|") for part in line.split("\t"))
        found = {
            m for level, m in zip(levels, messages, strict=True) if level and int(level) >= WARNING
        }
        found |= {f"bad {n} checksum" for n, s in zip(CHECKSUMS, statuses, strict=True) if "0" in s}
        yield protocols[0].split(":"), found


def sent_for(seed):
    running = in_process(network(seed))
    return [out for port, frame in good_frames(seed) for _, out in running.receive(port, frame)]


@pytest.mark.parametrize("seed", range(6))
def test_tshark_finds_nothing_wrong(tmp_path, seed):
    frames, seen = sent_for(seed), set()
    unsummed = not network(seed)["tunnels"][f"t{ENDS.index(('mpls-udp', 6))}"]["udp_checksum"]
    for frame, (protocols, found) in zip(frames, remarks(frames, tmp_path), strict=True):
        if unsummed and "ipv6:udp:mpls" in ":".join(protocols):
            found.discard(ZERO_CHECKSUM)
        assert found == set(), frame.hex()
        seen.update(protocols)
    assert seen >= {"mpls", "udp", "icmp", "icmpv6", "arp"}


def test_tshark_would_notice(tmp_path):
    frame = next(
        f for f in sent_for(0) if f[12:15] == b"\x08\0\x45" and f[20:24] == b"\x40\0\x3f\x11"
    )
    spoilt = [frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :] for at in (17, 25, 41)]
    assert [bool(found) for _, found in remarks([frame, *spoilt], tmp_path)] == [
        False,
        True,
        True,
        True,
    ]
