"""Makes the built-in switch lose frames in every way. See in_namespace.py."""

import asyncio
import ctypes
import os
import signal
import socket
import struct
from collections import Counter
from contextlib import closing, contextmanager
from pathlib import Path

import grpc
import pytest
from finsy.proto import gnmi, gnmi_grpc

from offload_scenarios import ADDRESS, HAS_TAPS, NOTHING_TO_DO, programmed, sender, tap
from p4mpls.lab.isolation import add_veth_pairs, run_tool
from p4mpls_switch import compiler, losses
from p4mpls_switch.engine import Engine
from p4mpls_switch.ports import Ports
from rig import CORE, SITE, TRANSIT, WEST, arriving, inbound, labelled, outbound, switch
from support import wait_for
from unfinished import link, tcp, udp, unfinished, v4

_SOL_PACKET, _STATISTICS, _ATTACH_FILTER, _ALL_PROTOCOLS = 263, 6, 26, 3
_TO_THE_PORT_IN_THE_LAST_BYTE = """#include <string.h>
#include "engine.h"
void program(struct engine *engine, struct batch *out, const struct arrival *each, uint32_t count)
{
    for ((void)engine; count--; each++)
        memcpy(batch_add(out, each->frame[each->length - 1], each->length), each->frame,
               each->length);
}"""


def _path(name, *below):
    steps = [gnmi.PathElem(name=step) for step in ("interfaces", "interface", "state", *below)]
    steps[1].key["name"] = name
    return gnmi.Path(elem=steps)


def _get(stub, name, *below):
    (notification,) = stub.Get(gnmi.GetRequest(path=[_path(name, *below)])).notification
    return {
        (u.path.elem[1].key["name"], u.path.elem[-1].name): u.val.uint_val
        for u in notification.update
    }


def _received(name):
    rows = (line.partition(":") for line in Path("/proc/net/dev").read_text().splitlines())
    return next(int(numbers.split()[1]) for each, _, numbers in rows if each.strip() == name)


@contextmanager
def _counting_unicast(name):
    """Yields what counts the frames that arrive, but for announcements and group reports.

    The controller repeats those for some seconds, so the interface's own counter would not add up.
    """
    load_byte, jump_if_set, take = 0x30, 0x45, 0x06
    steps = (load_byte, 0, 0, 0), (jump_if_set, 0, 1, 1), (take, 0, 0, 0), (take, 0, 0, 1)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as unread:
        program = struct.pack("HP", len(steps), ctypes.addressof(code))
        unread.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, program)
        unread.bind((name, _ALL_PROTOCOLS))
        news = []

        def count():  # The first number includes the frames that the socket had no room for.
            news.append(struct.unpack("II", unread.getsockopt(_SOL_PACKET, _STATISTICS, 8))[0])
            return sum(news)

        yield count


def each_loss_is_counted(folder):
    add_veth_pairs({"site": "to-site", "core": "to-core"})
    if HAS_TAPS:
        west = tap("to-west")
    else:
        add_veth_pairs({"west": "to-west"})
        west = open(sender("west").detach(), "wb", buffering=0)  # noqa: SIM115
    ports, expected = {SITE: "to-site", CORE: "to-core", WEST: "to-west"}, Counter()
    small = NOTHING_TO_DO + arriving(SITE, outbound())
    transit = NOTHING_TO_DO + arriving(WEST, labelled([TRANSIT], 9, inbound()))
    with (
        west,
        programmed(folder, switch(), ports) as process,
        grpc.insecure_channel(ADDRESS, [("grpc.enable_http_proxy", 0)]) as channel,
        sender("site") as site,
        _counting_unicast("core") as forwarded,
    ):
        stub = gnmi_grpc.gNMIStub(channel)

        def counts():
            return Counter(_get(stub, "*", "losses"))

        def loses(name, cause, count):
            expected[name, cause] += count
            wait_for(lambda: counts()[name, cause] >= expected[name, cause], cause, 20)
            assert counts() == expected, (counts() - expected, expected - counts())

        def send(count, frame=small):
            for _ in range(count):
                site.send(frame)

        assert set(counts()) == {(name, c) for name in ports.values() for c in losses.CAUSES}
        send(1)
        wait_for(lambda: forwarded() == 1, "a first frame", 20)
        west.write(transit)  # Its way is east, and that port has no interface.
        loses("to-west", "no-such-port", 1)

        for end, cause in (("to-core", "too-long-to-send"), ("core", "send-failed")):
            run_tool("ip", "link", "set", end, "mtu", "1000")
            send(3, NOTHING_TO_DO + arriving(SITE, outbound(size=1200)))
            loses("to-core", cause, 3)
            run_tool("ip", "link", "set", end, "mtu", "1500")

        fragment = b"".join(unfinished(link() / v4(flags="MF") / tcp(), 3000, 1000))
        send(2, fragment)
        loses("to-site", "bad-offload", 2)

        # While the switch stands still, its ring fills up; and with large frames, its socket.
        large = b"".join(unfinished(link() / v4() / udp(), 60000, 1200))
        for frame, count, each in ((small, 3000, 1), (large, 200, 50)):
            before, lost = forwarded(), expected["to-site", "ring-full"]
            process.send_signal(signal.SIGSTOP)
            os.waitid(os.P_PID, process.pid, os.WSTOPPED)
            send(count, frame)
            process.send_signal(signal.SIGCONT)

            def adds_up(before=before, lost=lost, count=count, each=each):
                missing = counts()["to-site", "ring-full"] - lost
                return forwarded() - before == each * (count - missing) and missing

            loses("to-site", "ring-full", wait_for(adds_up, "every frame to be accounted for", 20))

        if HAS_TAPS:
            west.write(fragment + bytes(63000))
            loses("to-west", "too-long-to-receive", 1)

        total = expected["to-site", "ring-full"] + 2
        assert _get(stub, "to-site", "counters", "in-discards") == {
            ("to-site", "in-discards"): total
        }
        assert _get(stub, "to-core", "counters") == {
            ("to-core", "in-discards"): 0,
            ("to-core", "out-discards"): 6,
        }
        with pytest.raises(grpc.RpcError, match="no path"):
            _get(stub, "to-core", "losses", "bad-luck")
        said = "port 2 (to-core): frames lost: 3, and 3 in all (too-long-to-send)"
        wait_for(lambda: said in (folder / "s.log").read_text(), "the log")


def losses_that_a_controller_would_prevent(_):
    """So there is none, and the program is a few lines of C."""
    add_veth_pairs({"site": "to-site", "core": "to-core"})
    cpu, punts = 9, []

    async def until(condition):
        async with asyncio.timeout(20):
            while not condition():
                await asyncio.sleep(0.01)

    def count(name, cause):
        return losses.counts_of(name)[cause]

    async def main(engine, ports, site):
        def send(port, size=60):
            site.send(NOTHING_TO_DO + bytes(link()).ljust(size, bytes([port])))

        send(CORE)
        await until(lambda: count("to-site", "no-pipeline") == 1)
        engine.start(compiler.load(_TO_THE_PORT_IN_THE_LAST_BYTE, "a program"))

        # The loop does not run, and so nothing reads the punts.
        for rounds in range(1, 9):
            for port in [cpu] * 1000 + [7]:
                send(port, 1500)
            wait_for(lambda r=rounds: count("to-site", "no-such-port") == r, "the ring to empty")
        unsent = count("to-site", "punt-queue-full")
        assert unsent
        await until(lambda: len(punts) == 8000 - unsent)
        assert count("to-site", "punt-not-taken") == len(punts) > 0
        assert set(map(len, punts)) == {1500}

        for end in ("core", "to-core"):
            before = count("to-core", "link-down")
            run_tool("ip", "link", "set", end, "down")
            await until(lambda b=before: send(CORE) or count("to-core", "link-down") > b + 5)
            run_tool("ip", "link", "set", end, "up")
            arrived = _received("core")
            await until(lambda a=arrived: send(CORE) or _received("core") > a)

        ports.send(engine.process(cpu, bytes(59) + b"\7"))
        assert count(losses.CPU, "no-such-port") == 1

    async def with_ports():
        with closing(Engine()) as engine, sender("site") as site:
            names = {SITE: "to-site", CORE: "to-core"}
            with closing(Ports(engine, names, cpu, lambda f: bool(punts.append(f)))) as ports:
                await main(engine, ports, site)

    asyncio.run(with_ports())
