"""What goes wrong around a controller, with traffic running. Each is run by `in_namespace`."""

import itertools
import os
import random
import signal
import sqlite3
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPException

from finsy.proto import U128

from icmp_rig import TOO_BIG, echo
from inside import from_the_core
from neighbors import question
from p4mpls.lab.isolation import add_veth_pairs, run_tool
from p4mpls.p4runtime.reconciler import Update
from p4mpls.system.processes import switch_process
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    EASTWARD,
    GATEWAY,
    HOST,
    LOCAL,
    REMOTE,
    SITE,
    THEIRS,
    arriving,
    peer_mac,
    switch,
)
from running import Controller, at, on_switch, tables, write_switches
from support import planned, wait_for
from traffic import Traffic, raw_socket

ADDRESS, OTHER = "127.0.0.1:9559", "127.0.0.1:9560"
S = "/v1/switches/s"
FAR_ROUTE = f"{S}/vrfs/red/routes/10.2.0.0/24"
PORTS = {SITE: f"s{SITE}", CORE: f"s{CORE}"}
ELECTION_ID = 5


def start_switch(folder, target):
    return switch_process(target, ADDRESS, PORTS, folder / "s.log")


def network(folder, target, config=None, others=None, **reach):
    add_veth_pairs({name: f"t{port}" for port, name in PORTS.items()})
    own = at(ADDRESS, config or switch("mpls-gre"), target=target, **reach)
    return write_switches(folder / "net.json", s=own, **(others or {}))


@contextmanager
def serving(folder, target, config=None, others=None, audit_seconds=None, **reach):
    file = network(folder, target, config, others, **reach)
    with start_switch(folder, target), Controller(file, audit_seconds=audit_seconds) as api:
        api.in_sync()
        yield api


def tunnel(number):
    return {"type": "mpls-gre", "local": LOCAL[4], "remote": f"10.254.{number >> 8}.{number & 255}"}


def parts(number):
    """The objects of one change. Every third has a tunnel, and so plans the whole switch anew."""
    name = "t" if number % 3 else f"t{number}"
    return {
        f"{S}/labels/{1000 + number}": {"swap": [2000 + number], **EASTWARD},
        f"{S}/vrfs/red/routes/10.7.{number >> 8}.{number & 255}/32": {
            "push": [3000 + number],
            "tunnel": name,
        },
    } | ({} if number % 3 else {f"{S}/tunnels/{name}": tunnel(number)})


def add(api, number):
    changes = [{"op": "put", "path": path, "body": body} for path, body in parts(number).items()]
    return api.call("POST", "/v1/changes", changes)


def killed_during_changes(folder, target):
    chance, numbers, acknowledged, cut_off = random.Random(50), itertools.count(), set(), set()
    with serving(folder, target) as api, Traffic():
        for _ in range(50):
            killer = threading.Timer(chance.uniform(0, 0.08), api.process.kill)
            killer.start()
            with suppress(OSError, HTTPException):
                for number in numbers:
                    add(api, number)
                    acknowledged.add(number)
            cut_off.add(number)
            api.kill()
            api.start().in_sync()
            lists = ("labels", "tunnels", "vrfs/red/routes")
            stored = {item["path"] for each in lists for item in api.get(f"{S}/{each}")["items"]}
            for number in acknowledged | cut_off:
                found = stored & parts(number).keys()
                assert found == parts(number).keys() or (number in cut_off and not found), number
            assert tables(ADDRESS) == api.wanted()
    assert len(acknowledged) > 10


def restarted_without_a_write(folder, target):
    config = switch("mpls-gre")
    for name in ("site", "core"):
        del config["interfaces"][name]["neighbors"]
    with serving(folder, target, config) as api:
        site, core = raw_socket(f"t{SITE}"), raw_socket(f"t{CORE}")
        core.send(arriving(CORE, question(peer_mac(CORE), CORE_ROUTER[4], CORE_SIDE[4])))
        site.send(arriving(SITE, question(peer_mac(SITE), HOST[4], GATEWAY[4])))
        site.send(arriving(SITE, echo(HOST[4], GATEWAY[4])))

        def learned():
            rows = api.get(f"{S}/status/neighbors")["items"]
            macs = [row["mac"] for row in rows if row["state"] == "learned"]
            return macs, api.status()["tunnels"][0]["path_mtu"]

        wait_for(lambda: len(learned()[0]) == 2, "the neighbours", 10)
        core.send(arriving(CORE, from_the_core(TOO_BIG, "mpls-gre", 4, 1400)))
        expected = [peer_mac(CORE), peer_mac(SITE)], 1400
        wait_for(lambda: learned() == expected, "the path MTU", 10)
        add(api, 1), add(api, 3)
        with Traffic() as traffic:
            traffic.flows()
            before = tables(ADDRESS)
            for _ in range(2):
                api.kill()
                traffic.flows()
                assert api.start().in_sync()["writes"] == 0
                traffic.flows()
                assert tables(ADDRESS) == before and learned() == expected


def a_route_moves_between_tunnels(folder, target):
    """No packet is lost, and none gets the label of one tunnel and the header of another."""
    ways = set()

    def note(_, frame):
        ways.add((frame[31], frame[33], int.from_bytes(frame[38:42]) >> 12, len(frame)))

    with serving(folder, target) as api, Traffic(on_frame=note) as traffic:
        traffic.flows()
        for number in range(1, 21):
            way = {"push": [THEIRS + number], "tunnel": f"u{number}"}
            made = {"op": "put", "path": f"{S}/tunnels/u{number}", "body": tunnel(number)}
            changes = [{"op": "put", "path": FAR_ROUTE, "body": way}]
            changes += [{"op": "delete", "path": f"{S}/tunnels/u{number - 1}"}] * (number % 4 > 1)
            if number % 2:
                api.call("POST", "/v1/changes", [made])
            api.call("POST", "/v1/changes", [made, *changes])
            assert traffic.flows()[33] == number
    assert ways == {(255, 2, THEIRS, 142), *((254, n, THEIRS + n, 142) for n in range(1, 21))}


def a_restarted_switch_is_programmed_again(folder, target):
    with Controller(network(folder, target)) as api, Traffic(lossless=False) as traffic:
        for start in (1, 2):
            wait_for(lambda: api.status()["trouble"], "the switch to be missed")
            assert add(api, start)["switches"]["s"] == {"state": "connecting", "in_sync": False}
            with start_switch(folder, target):
                api.in_sync()
                traffic.flows()
                assert api.says("ready", start).count("pipeline set") == start
                assert tables(ADDRESS) == api.wanted()


def meddling_is_repaired(folder, target):
    with (
        serving(folder, target, audit_seconds=0.2, election_id=ELECTION_ID) as api,
        Traffic(lossless=False) as traffic,
    ):
        good, wanted = traffic.flows()[:42], api.wanted()
        other = planned(switch("mpls-gre", labels={999: {"pop": True}}, ttl=9))[0].entries
        damage = [Update(k, wanted.get(k), new) for k, new in other.items() - wanted.items()]
        damage += [Update(k, old, None) for k, old in wanted.items() if k.table == "route_v4"]
        assert len({(bool(each.old), bool(each.new)) for each in damage}) == 3

        async def meddle(session):
            session._election_id = U128.encode(ELECTION_ID)
            return await session.write(damage)

        assert on_switch(ADDRESS, meddle) == {}
        api.says("repaired")
        wait_for(lambda: tables(ADDRESS) == wanted, "the repair")
        assert traffic.flows()[:42] == good


def a_stalled_switch_delays_no_other(folder, target):
    others = {"dead": at("127.0.0.1:1", switch()), "slow": at(OTHER, switch(), target=target)}
    with (
        switch_process(target, OTHER, {}, folder / "slow.log") as slow,
        serving(folder, target, others=others) as api,
        Traffic() as traffic,
    ):
        api.in_sync("slow")
        os.kill(slow.process.pid, signal.SIGSTOP)
        for label in (777, 778, 779):
            changes = [
                {"op": "put", "path": FAR_ROUTE.replace("/s/", f"/{name}/")}
                | {"body": {"push": [label], "tunnel": "t"}}
                for name in ("dead", "slow", "s")
            ]
            states = api.call("POST", "/v1/changes", changes)["switches"]
            assert [name for name, state in states.items() if state["in_sync"]] == ["s"]
            assert int.from_bytes(traffic.flows()[38:42]) >> 12 == label
        os.kill(slow.process.pid, signal.SIGCONT)
        api.in_sync("slow")
        assert tables(OTHER) == api.wanted("slow")


def a_deposed_controller_stops_writing(folder, target):
    with serving(folder, target) as old, Traffic() as traffic:
        file = write_switches(folder / "new.json", s=at(ADDRESS, switch("mpls-gre", ttl=9)))
        with Controller(file, name="new") as new:
            new.in_sync()
            old.says("standing by")
            writes = old.status()["writes"]
            assert add(old, 1)["switches"]["s"] == {"state": "standby", "in_sync": False}
            assert traffic.flows()[22] == 9
            assert tables(ADDRESS) == new.wanted() and old.status()["writes"] == writes
        old.in_sync()
        assert traffic.flows()[22] == 64 and tables(ADDRESS) == old.wanted()


def there_and_back_again(folder, target):
    """B has so many next hops that the ids of some collide."""
    with serving(folder, target) as api, Traffic() as traffic:
        first, entries, frame = api.get("/v1/network"), tables(ADDRESS), traffic.flows()
        config = switch("mpls-udp", 6, {n: {"swap": [n], **EASTWARD} for n in range(1000, 4000)})
        config["tunnels"] |= {f"t{number}": tunnel(number) for number in range(400)}
        second = {"version": 1, "switches": {"s": at(ADDRESS, config, target=target)}}

        def displaced():
            with closing(sqlite3.connect(next(api.state.glob("*.sqlite")))) as store:
                return store.execute("SELECT count(*) FROM displaced_ids").fetchone()[0]

        for _ in range(2):
            api.call("PUT", "/v1/network", second)
            assert displaced() > 0 and traffic.flows()[12:14] == b"\x86\xdd"
            api.kill()
            assert api.start().in_sync()["writes"] == 0
            api.call("PUT", "/v1/network", first)
            assert displaced() == 0 and tables(ADDRESS) == entries
            assert traffic.flows()[:42] == frame[:42]


def the_disk_is_full(folder, target):
    (disk := folder / "c").mkdir()
    run_tool("mount", "-t", "tmpfs", "-o", "size=2m", "small", str(disk))
    with serving(folder, target) as api, Traffic():
        add(api, 0)
        with suppress(OSError):
            (disk / "filler").write_bytes(bytes(2 << 20))
        before = api.get("/v1/network"), tables(ADDRESS)
        for path, body in (parts(1) | {f"{S}/tunnels/u": tunnel(9)}).items():
            assert "full" in api.call("PUT", path, body, status=507)["error"]
        assert (api.get("/v1/network"), tables(ADDRESS)) == before
        (disk / "filler").unlink()
        add(api, 2)
        after = api.get("/v1/network")
        api.kill()
        assert api.start().in_sync()["writes"] == 0 and api.get("/v1/network") == after
        assert tables(ADDRESS) == api.wanted()


def the_breaker_shuts_a_lossy_tunnel(folder, target):
    """Row G3. The test is the core between the two ends, and loses what it likes."""
    config = switch(breaker={"loss": 50, "seconds": 2, "packets": 10})
    far = {
        "loopbacks": [REMOTE[4]],
        "interfaces": {"core": {"port": 1, "mac": peer_mac(CORE), "addresses": ["10.0.0.1/24"]}},
        "tunnels": {"back": {"type": "mpls-udp", "local": REMOTE[4], "remote": LOCAL[4]}},
    }
    add_veth_pairs({"far": "to-far"})
    onward, lost_of_ten = raw_socket("to-far"), [2]

    def relay(number, frame):
        if number % 10 >= lost_of_ten[0]:
            onward.send(frame)

    with (
        switch_process(target, OTHER, {1: "far"}, folder / "far-switch.log"),
        serving(folder, target, config, {"far": at(OTHER, far, target=target)}) as api,
    ):
        api.in_sync("far")

        def is_shut():
            return api.status()["tunnels"][0]["shut"]

        with Traffic(lossless=False, on_frame=relay) as traffic:
            time.sleep(4)
            assert not is_shut() and api.status("far")["tunnels"][0]["received"] > 0
            lost_of_ten[0] = 8
            api.says("tunnel 't' is shut")
            wait_for(lambda: "tunnel_unreachable" in str(api.status()["drops"]), "drops")
            api.kill()
            left = len(traffic.arrived)
            assert api.start().in_sync()["writes"] == 0 and is_shut()
            assert len(traffic.arrived) == left
            lost_of_ten[0] = 0
            assert api.call("POST", f"{S}/tunnels/t/reset") == {"was_shut": True}
            traffic.flows()
            breaker = config["tunnels"]["t"]["breaker"] | {"hold": 1}
            api.call("PUT", f"{S}/tunnels/t", config["tunnels"]["t"] | {"breaker": breaker})
            lost_of_ten[0] = 10
            api.says("open again")


SCENARIOS = [
    killed_during_changes,
    restarted_without_a_write,
    a_route_moves_between_tunnels,
    a_restarted_switch_is_programmed_again,
    meddling_is_repaired,
    a_stalled_switch_delays_no_other,
    a_deposed_controller_stops_writing,
    there_and_back_again,
    the_disk_is_full,
    the_breaker_shuts_a_lossy_tunnel,
]
