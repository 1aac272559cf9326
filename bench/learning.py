"""The table writes that a new MAC address or path MTU takes."""

import struct
from pathlib import Path

from common import REPEATS, Samples, require_equal
from networks import CORE, LOCAL, ROUTER, Shape, arriving, mac, write
from p4mpls.check.load import load
from p4mpls.entries.planning import plan_switch
from p4mpls.packet.packets import icmp_packet
from p4mpls.replay.targets import bench
from p4mpls.system import loops


def measure(folder: Path) -> Samples:
    samples = Samples()

    async def count(shape: Shape) -> None:
        switch = shape.switch()
        del switch["interfaces"]["core"]["neighbors"]
        planned = plan_switch(load(write(folder / "n.json", s=switch)), "s")
        async with bench(*planned, "builtin", lambda *_: None) as running:
            await running.receive(CORE, _arp(mac(CORE, True)))
            for repeat in range(REPEATS):
                await running.advance(10 * (repeat + 1))
                frames = {"mac": _arp(mac(9 + repeat)), "mtu": _too_big(shape, 1400 - repeat)}
                for name, frame in frames.items():
                    before = running.agent.reconciler.writes
                    await running.receive(CORE, frame)
                    writes = running.agent.reconciler.writes - before
                    require_equal(f"a new {name} is written", writes > 0, True)
                    samples.setdefault(f"writes.{name}.{shape.routes}", []).append(writes)

    for routes in (10, 10_000):
        loops.run(count(Shape(routes)))
    return samples


def _arp(sender: bytes) -> bytes:
    start = mac(CORE) + sender + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, 1)
    return start + sender + ROUTER.packed + bytes(6) + LOCAL.packed


def _too_big(shape: Shape, mtu: int) -> bytes:
    about = bytearray(shape.head(0, seen=bytes(64))[14:])
    about[2:4] = (1500).to_bytes(2)
    return arriving(
        CORE, icmp_packet(ROUTER, LOCAL, struct.pack("!BBxxI", 3, 4, mtu) + about, 64, 0)
    )
