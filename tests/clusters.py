"""A cluster for tests: nodes as processes, around a real PostgreSQL and switches in memory.

Each switch has a site in the VPN `red`, and one in `blue`, which ESP secures. A router of the
test's own joins their cores. Nodes reach the database and each other through relays.
"""

import asyncio
import json
import multiprocessing
import os
import signal
import socket
import struct
import time
from collections import Counter
from contextlib import (
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
    suppress,
)
from functools import partial
from ipaddress import ip_address
from urllib.parse import quote

import pytest

pytest.importorskip("psycopg", reason="it needs the extra postgresql")

from bgp_peers import free_port
from p4mpls.check.load import NetworkFile, validate
from p4mpls.cluster import membership, node
from p4mpls.entries.planning import plan_switch
from p4mpls.packet.packets import checksum
from p4mpls.system.loops import entered_in_background, run_in_background
from p4mpls.system.processes import die_with_parent
from p4mpls_switch.switch import running_switch
from postgres import PASSWORD
from rig import switch
from running import Controller, _run, tables
from support import on_bench, wait_for

RED, CORE, BLUE = 1, 2, 3
SITES = {"red": RED, "blue": BLUE}
_STARTER = multiprocessing.get_context("forkserver")
_STARTER.set_forkserver_preload(["running", "p4mpls.rest.main", "p4mpls.cluster.main", "clusters"])
ROUTER_MAC, HOST_MAC = "02:00:00:00:00:fe", "02:00:00:00:00:01"


def lease_of(seconds):
    """A lease that is as much longer as the machine is too busy."""
    return seconds * min(max(1, os.getloadavg()[0] / os.cpu_count() / 2), 4)


def own_mac(number, port):
    return bytes([2, 0, 0, 1, number, port])


def pe(number, address):
    def interface(port, subnet, mac, **more):
        made = {
            "port": port,
            "mac": own_mac(number, port).hex(":"),
            "addresses": f"{subnet}.254/24",
        }
        return made | {"neighbors": {f"{subnet}.1": mac}, **more}

    return {
        "p4runtime": {"address": address},
        "loopbacks": [f"10.255.0.{number + 1}"],
        "interfaces": {
            "core": interface(CORE, f"172.16.{number}", ROUTER_MAC),
            **{v: interface(p, f"10.{p}.{number}", HOST_MAC, vrf=v) for v, p in SITES.items()},
        },
        "routes": [{"prefix": "0.0.0.0/0", "via": f"172.16.{number}.1"}],
    }


def ip(source, destination, protocol, payload):
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + len(payload), 0, 0x4000, 64, protocol)
    ends = ip_address(source).packed + ip_address(destination).packed
    return head + checksum(head + ends).to_bytes(2) + ends + payload


def icmp(kind, code, rest):
    return bytes([kind, code]) + checksum(bytes([kind, code, 0, 0]) + rest).to_bytes(2) + rest


class Switches:
    """The switches pe0, pe1 and so on. They run in this process's background loop."""

    def __init__(self, folder, count):
        self.names = [f"pe{number}" for number in range(count)]
        self.addresses = {name: f"unix:{folder}/{name}" for name in self.names}
        self.switches, self.sent, self.arrived = [], Counter(), Counter()
        # The last frame that left each switch's number and port; and whose core loses all.
        self.last, self.deaf = {}, set()

    def network(self):
        vpns = {
            "red": {"type": "mpls-udp", "sites": self.names},
            "blue": {"type": "mpls-gre", "esp": {"rekey": 1}, "sites": self.names},
        }
        switches = {name: pe(n, self.addresses[name]) for n, name in enumerate(self.names)}
        return {"version": 1, "vpns": vpns, "switches": switches}

    @asynccontextmanager
    async def running(self):
        async with AsyncExitStack() as stack:
            for number, address in enumerate(self.addresses.values()):
                self.switches.append(
                    made := await stack.enter_async_context(running_switch(address))
                )
                made.deliver = lambda port, frame, n=number: self._leaves(n, port, frame)
            yield self

    def warm_up(self):
        """Otherwise all of them would compile the pipeline at once, if the cache lacks it."""
        on_bench(switch(), lambda *_: asyncio.sleep(0))

    def primary(self, name):
        """The election id of the controller that leads a switch, if one does."""
        client = self.switches[self.names.index(name)].service._arbiter.primary
        return client and client.election_id

    def inject(self, number, port, packet):
        async def in_the_loop():
            self._inject(number, port, packet)

        run_in_background(in_the_loop())

    def send(self, vpn, source, destination, count=1):
        async def in_the_loop():
            for _ in range(count):
                self._send(vpn, source, destination)

        run_in_background(in_the_loop())

    def passes(self, vpn, source, destination):
        def arrives():
            self.send(vpn, source, destination)
            return self.arrived[vpn, source, destination] > before

        before = self.arrived[vpn, source, destination]
        wait_for(arrives, f"a packet of {vpn} from pe{source} to pe{destination}")

    def all_pass(self):
        pairs = [(a, b) for a in range(len(self.names)) for b in range(len(self.names)) if a != b]
        for vpn in SITES:
            for pair in pairs:
                self.passes(vpn, *pair)

    def answers_ping(self, number):
        """That takes a controller."""
        site, mark = f"10.{RED}.{number}", os.urandom(8)

        def is_answered():
            self.inject(number, RED, ip(f"{site}.1", f"{site}.254", 1, icmp(8, 0, bytes(4) + mark)))
            return mark in self.last.get((number, RED), b"")

        wait_for(is_answered, f"pe{number} to answer a ping")

    def lost(self, vpn):
        return sum(count - self.arrived[way] for way, count in self.sent.items() if way[0] == vpn)

    @contextmanager
    def traffic(self, vpn, seconds):
        """So often, or less on a busy machine, each switch sends a packet to the next."""

        async def flow():
            while True:
                began = time.monotonic()
                for number in range(count := len(self.names)):
                    self._send(vpn, number, (number + 1) % count)
                await asyncio.sleep(max(seconds, 4 * (time.monotonic() - began)))

        @asynccontextmanager
        async def flowing():
            task = asyncio.create_task(flow())
            yield
            assert task.cancel(), task.exception()

        with entered_in_background(flowing()):
            yield

    def _send(self, vpn, source, destination):
        self.sent[vpn, source, destination] += 1
        ends = (f"10.{SITES[vpn]}.{each}.1" for each in (source, destination))
        self._inject(source, SITES[vpn], ip(*ends, 253, bytes(30)))

    def _inject(self, number, port, packet):
        sender = bytes.fromhex((ROUTER_MAC if port == CORE else HOST_MAC).replace(":", ""))
        self.switches[number].inject(port, own_mac(number, port) + sender + b"\x08\0" + packet)

    def _leaves(self, number, port, frame):
        if frame[12:14] != b"\x08\0" or frame[0] & 1:
            return
        self.last[number, port] = frame
        if port != CORE and frame[23] == 253:
            self.arrived["red" if port == RED else "blue", frame[28], number] += 1
        elif port == CORE and frame[30:33] == b"\x0a\xff\0" and frame[33] - 1 not in self.deaf:
            self._inject(frame[33] - 1, CORE, frame[14:])


def _relay(*ways):
    """Carries each connection to a listener on to its target. Frozen, it is a cut cable."""

    async def pour(reader, writer):
        with suppress(OSError), closing(writer):
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()

    async def carry(target, reader, writer):
        is_path = isinstance(target, str)
        with suppress(OSError), closing(writer):
            far = await (
                asyncio.open_unix_connection(target)
                if is_path
                else asyncio.open_connection(*target)
            )
            await asyncio.gather(pour(reader, far[1]), pour(far[0], writer))

    async def serve():
        for listener, target in ways:
            await asyncio.start_server(partial(carry, target), sock=listener)
        await asyncio.Event().wait()

    die_with_parent()
    asyncio.run(serve())


def _run_node(lease, *arguments):
    membership.LEASE_SECONDS, node.RETRY_SECONDS = lease, min(lease, node.RETRY_SECONDS)
    _run(*arguments)


class Node(Controller):
    """`p4mpls run --store`. It can be frozen, and cut off from the database and from its peers."""

    def __init__(self, cluster, name):
        self.name, self.log, self.process = name, cluster.folder / f"{name}.log", None
        self._cluster, self._port = cluster, free_port()
        targets = f"{cluster.postgres.folder}/.s.PGSQL.5432", ("127.0.0.1", self._port)
        ways = [(socket.create_server(("127.0.0.1", 0), backlog=1024), each) for each in targets]
        self._to_database, self._from_peers = ("{}:{}".format(*s.getsockname()) for s, _ in ways)
        self._relay = _STARTER.Process(target=_relay, args=ways, daemon=True)
        self._relay.start()
        for listener, _ in ways:
            listener.close()
        self.log.write_text("")

    def close(self):
        for process in filter(None, (self.process, self._relay)):
            process.kill()
            process.join()

    def launch(self, *options, **environment):
        login = f"p4mpls:{quote(PASSWORD, safe='')}"
        url = f"postgresql://{login}@{self._to_database}/{self._cluster.database}"
        given = [*options, "--listen", "0", "--node", self.name, "--node-listen", self._port]
        given += ["--node-address", self._from_peers]
        self._starts = self.log.read_text().count("are at") + 1
        arguments = self._cluster.lease, given, self.log, {"P4MPLS_STORE": url, **environment}, None
        self.process = _STARTER.Process(target=_run_node, args=arguments, daemon=True)
        self.process.start()
        return self

    def ready(self):
        self.url = self.says("are at", self._starts).rpartition("are at ")[2].split()[0]
        return self

    def start(self, *options, **environment):
        return self.launch(*options, **environment).ready()

    def stop(self):
        self.process.terminate()
        self.process.join(60)
        assert self.process.exitcode == 0, self.log.read_text()

    def freeze(self):
        os.kill(self.process.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.process.pid, signal.SIGCONT)

    def cut_off(self):
        """It still reaches its switches, which is the case that needs the fence."""
        os.kill(self._relay.pid, signal.SIGSTOP)

    def reconnect(self):
        os.kill(self._relay.pid, signal.SIGCONT)


class Cluster:
    """Nodes that share one new database. None is started until the test says so."""

    def __init__(self, folder, postgres, switches, lease):
        self.folder, self.postgres, self.switches, self.lease = folder, postgres, switches, lease
        self.url = postgres.database()
        self.database = self.url.partition("@/")[2].partition("?")[0]
        self.nodes = [Node(self, name) for name in "abc"]
        self.file = folder / "network.json"
        self.file.write_text(json.dumps(switches.network()))

    def start(self):
        for each in self.nodes:
            each.launch(self.file)
        for each in self.nodes:
            each.ready()
        self.settle()
        return self

    def query(self, text, *values):
        with self.postgres.connect(self.database) as connection:
            connection.execute("SET search_path = p4mpls")
            cursor = connection.execute(text, values or None)
            return cursor.fetchall() if cursor.description else []

    def owners(self):
        return dict(self.query("SELECT switch, name FROM leases JOIN nodes USING (life)"))

    def elections(self):
        return dict(self.query("SELECT switch, election FROM leases"))

    def served_by(self, node):
        return sorted(switch for switch, name in self.owners().items() if name == node.name)

    def owner(self, switch):
        return next(each for each in self.nodes if each.name == self.owners()[switch])

    def other_than(self, node):
        return next(each for each in self.nodes if each is not node)

    def settle(self, nodes=None):
        """Wait until just these nodes have even shares, and each says that all is in sync."""
        nodes = nodes or self.nodes

        def is_settled(node):
            status = node.get("/v1/status?tunnels=0")
            members = status["cluster"]["nodes"]
            loads = Counter(each["node"] for each in status["switches"])
            shares = [loads[each.name] for each in nodes]
            return (
                [each["name"] for each in members] == sorted(each.name for each in nodes)
                and all(each["revision"] == status["revision"] for each in members)
                and [each["switches"] for each in members] == shares
                and max(shares) - min(shares) <= 1
                and all(each["in_sync"] for each in status["switches"])
                and not status["cluster"]["trouble"]
            )

        wait_for(lambda: all(map(is_settled, nodes)), "the cluster to settle", 120)

    def require_equal(self, node):
        """Every switch has what a single controller would plan from the store, and no more."""
        network, faults = validate(node.get("/v1/network?expand=true"))
        assert all(fault.warning for fault in faults), faults
        file = NetworkFile(self.file, network, [])
        for name, address in self.switches.addresses.items():
            wanted = plan_switch(file, name)[0].entries
            wait_for(lambda a=address, w=wanted: tables(a) == w, f"{name} to equal the store", 20)


@contextmanager
def cluster_of(folder, postgres, count, lease):
    (switches := Switches(folder, count)).warm_up()
    with ExitStack() as stack:
        stack.enter_context(entered_in_background(switches.running()))
        cluster = Cluster(folder, postgres, switches, lease)
        for each in cluster.nodes:
            stack.callback(each.close)
        yield cluster
    for log in (each.log.read_text() for each in cluster.nodes):
        assert "Traceback" not in log, log
        assert PASSWORD not in log and quote(PASSWORD, safe="") not in log
