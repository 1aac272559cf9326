"""A controller takes over from release 0.1.0, with traffic running. Each is run by `in_namespace`.

`record` wrote tests/stores/0.1.0.sql and 0.1.0-ids.json, with nothing but the release's code:

    PYTHONPATH=tests:ptf_tests/suite .venv/bin/python tests/in_namespace.py upgrades.record
"""

import json
import os
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from ipaddress import ip_address

from faults import FAR_ROUTE, PORTS, S, network, start_switch
from icmp_rig import TOO_BIG, echo
from inside import from_the_core
from neighbors import answer, question
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime import released
from p4mpls.p4runtime.codec import Codec, codec_for
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.session import SetPipeline, connect
from p4mpls.service.election import Election
from p4mpls.service.store import FILE_NAME
from p4mpls.system import loops
from p4mpls.system.processes import switch_process
from release import Release
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    GATEWAY,
    HOST,
    SITE,
    THEIRS,
    arriving,
    datagram,
    own_mac,
    peer_mac,
    switch,
)
from running import Controller, on_switch
from support import ROOT, planned, wait_for
from traffic import Traffic, raw_socket, waiting

STORES = ROOT / "tests/stores"
ADDRESS = "unix:s.sock"
PIPELINE = planned(switch())[1]

_ENDS = {"type": "mpls-gre", "local": "10.255.0.1", "remote": "10.254.0.2"}
_PATHS = [{"swap": [500], "via": "172.16.4.2", "weight": 288}, {"swap": [501], "tunnel": "t"}]
# Each hashes to the id of what the file marks as first, and so is displaced.
SECOND = {
    "interfaces/sub233": {"port": 1, "vlan": 233, "addresses": ["10.48.0.1/24"], "vrf": "v122"},
    "tunnels/t543": _ENDS,
    "label-spaces/up309": {},
    "label-spaces/up309/labels/16": {"pop": True, "vrf": "red"},
    "labels/120": {"swap": [31], "via": "2001:db8:c3::d1"},
    "labels/121": {"swap": [3914], "via": "172.16.4.2"},
    "labels/122": {"paths": _PATHS},
}
# Once these are gone, only the store knows that the others were displaced.
FIRST = ["interfaces/sub47", "tunnels/t425", "label-spaces/up0"]
FIRST += [f"labels/{label}" for label in (110, 111, 112, 985455)]

_IDS = """
import json, sys
from pathlib import Path
from p4mpls.entries.next_hops import factor_of
from p4mpls.entries.plan import Plan
from p4mpls.model.load import validate
from p4mpls.model.routing import Routing
from p4mpls.pipeline import pipeline_for

network, displaced = json.load(sys.stdin)
switch = validate(network)[0].switches["s"]
pipeline = pipeline_for(switch.p4runtime, Path())
plan = Plan(Routing("s", switch), pipeline.sizes, (), displaced)
factors = {repr(group): factor_of(plan, group) for group in plan.groups.keys()}
print(json.dumps({"cookie": pipeline.cookie, "ids": plan.numbering(), "factors": factors}))
"""


def ask(work):
    async def run():
        async with connect(P4Runtime(address=ADDRESS), codec_for(PIPELINE)) as session:
            return await work(session)

    return loops.run(run())


def cookie():
    return ask(lambda session: session.pipeline_config()).cookie.cookie


def entries():
    """Whichever pipeline the switch has."""

    async def read(session):
        tables = (await session.pipeline_config(with_p4info=True)).p4info.tables
        names = {table.preamble.name.rpartition(".")[2] for table in tables}
        session.speak(codec := Codec(PIPELINE))
        codec.tables = {name: each for name, each in codec.tables.items() if name in names}
        return await session.read()

    return ask(read)


def require_entries(released_ones):
    """All that is new are the routes for each IPv6 subnet's anycast address.

    All that has changed are the routes for 127/8 and ::/16, which now punt MPLS echo requests.
    """
    echoes = (("prefix", (127 << 24, 8)), "route_v4"), (("prefix", (0, 16)), "route_v6")
    punting = {
        key: call._replace(arguments=(("reason", Reason.LSP_ECHO),))
        for key, call in released_ones.items()
        if key.match and (key.match[0], key.table) in echoes
    }
    found, expected = entries().items(), (released_ones | punting).items()
    gone, more = expected - found, found - expected
    anycast = ["2001:db8:c3::", "2001:db8:7::", "fe80::", "fe80::"]
    assert not gone, gone
    assert sorted((key.match[0][1], call.action) for key, call in more) == sorted(
        ((int(ip_address(each)), 128), "deliver") for each in anycast
    ), more


def learned(api):
    rows = api.get(f"{S}/status/neighbors")["items"]
    macs = [row["mac"] for row in rows if row["state"] == "learned"]
    return macs, next(row["path_mtu"] for row in api.status()["tunnels"] if row["name"] == "t")


LEARNED = [peer_mac(CORE), peer_mac(SITE)], 1400


def be_the_gateway():
    """A group depends on it, so it is asked every second. The site's host never answers."""
    (core := raw_socket(f"t{CORE}", 0x0806)).setblocking(True)
    reply = bytes(answer(peer_mac(CORE), CORE_ROUTER[4], own_mac(CORE), CORE_SIDE[4]))
    while True:
        if core.recv(2048)[38:42] == ip_address(CORE_ROUTER[4]).packed:
            core.send(reply)


def prepare(folder, target="builtin"):
    os.chdir(folder)
    add_veth_pairs({name: f"t{port}" for port, name in PORTS.items()})
    threading.Thread(target=be_the_gateway, daemon=True).start()
    text = (STORES / "0.1.0.yaml").read_text("utf-8")
    (file := folder / "net.yaml").write_text(text.replace("builtin", target), "utf-8")
    return file


def released_switch(release, folder):
    ports = [word for port, name in PORTS.items() for word in ("-i", f"{port}@{name}")]
    return release.p4mpls(folder / "s.log", "switch", "--listen", ADDRESS, *ports)


def make_history(api):
    """Return the switch's entries at revisions 1 to 3."""
    wait_for(lambda: api.status()["in_sync"], "the switch to compile the release's pipeline", 240)
    site, core = raw_socket(f"t{SITE}"), raw_socket(f"t{CORE}")
    core.send(arriving(CORE, question(peer_mac(CORE), CORE_ROUTER[4], CORE_SIDE[4])))
    site.send(arriving(SITE, question(peer_mac(SITE), HOST[4], GATEWAY[4])))
    wait_for(lambda: len(learned(api)[0]) == 2, "the neighbours", 10)
    core.send(arriving(CORE, from_the_core(TOO_BIG, "mpls-gre", 4, 1400)))
    wait_for(lambda: learned(api) == LEARNED, "the path MTU", 10)
    added = [{"op": "put", "path": f"{S}/{path}", "body": body} for path, body in SECOND.items()]
    gone = [{"op": "delete", "path": f"{S}/{path}"} for path in FIRST]
    found = [api.in_sync() and entries()]
    for changes in (added, gone):
        api.call("POST", "/v1/changes", changes)
        found.append(api.in_sync() and entries())
    return found


def require_single_copies():
    """A ping is answered once, and a group's packet leaves once by each of its two branches."""
    site, core = raw_socket(f"t{SITE}"), raw_socket(f"t{CORE}")
    packet, seen = datagram(HOST[4], "232.2.0.1"), []
    site.send(bytes.fromhex("01005e020001") + arriving(SITE, packet)[6:])
    site.send(arriving(SITE, echo(HOST[4], GATEWAY[4])))

    def counts():
        seen.extend([*waiting(site), *waiting(core)])
        replies = sum(
            frame[12:14] == b"\x08\0" and frame[23:24] + frame[34:35] == b"\1\0" for frame in seen
        )
        return replies, sum(bytes([232, 2, 0, 1]) in frame for frame in seen)

    wait_for(lambda: counts() >= (1, 2), "the reply and the copies", 10)
    time.sleep(0.2)
    assert counts() == (1, 2)


@contextmanager
def taken_over(release, file):
    """Yield today's controller. No packet is lost from before its start until the block's end."""
    with release.controller(file) as old:
        history = make_history(old)
        assert cookie() == released.COOKIE
        told = [old.get(path) for path in ("/v1/network?expand=true", "/v1/revisions")]
        with Traffic() as traffic:
            traffic.flows()
            old.process.kill()
            old.process.wait()
            traffic.flows()
            with Controller(file) as api:
                writes = api.in_sync()["writes"]
                traffic.flows()
                assert learned(api) == LEARNED, learned(api)
                require_entries(history[2])
                assert [api.get(p) for p in ("/v1/network?expand=true", "/v1/revisions")] == told
                require_single_copies()
                for revision in (2, 1):
                    api.call("POST", f"/v1/revisions/{revision}/rollback")
                    api.in_sync()
                    require_entries(history[revision - 1])
                    traffic.flows()
                yield api, writes


def the_released_switch_keeps_its_pipeline(folder):
    """Until a change needs today's, which then keeps all that was learned."""
    release, file = Release(folder), prepare(folder)
    with released_switch(release, folder):
        with taken_over(release, file) as (api, writes):
            # Each of the four VRFs has two reserved prefixes that now punt MPLS echo requests.
            assert writes == 4 + 2 * 4 and cookie() == released.COOKIE
            note = api.status()["trouble"]
            assert "earlier release" in note and "explicit null" in note
            assert note in api.log.read_text()
        before = entries()
        with Controller(file) as api, Traffic(lossless=False) as traffic:
            assert api.in_sync()["writes"] == 0
            api.call("PUT", f"{S}/vrfs/red/routes/10.66.0.0/16", {"drop": "prohibit"})
            api.says("lacks routes that drop; the pipeline is replaced, and packets are lost")
            assert api.in_sync()["trouble"] is None and cookie() == PIPELINE.cookie
            traffic.flows()
            assert before.items() < entries().items() and learned(api) == LEARNED
            require_single_copies()


def the_pipeline_changes_in_service(folder, target):
    release, file = Release(folder), prepare(folder, target)
    with (
        switch_process(target, ADDRESS, PORTS, folder / "s.log"),
        taken_over(release, file) as (api, _),
    ):
        assert cookie() == PIPELINE.cookie and api.status()["trouble"] is None
        assert "pipeline changed in service" in api.log.read_text()


def a_change_that_was_cut_short_is_finished(folder, target):
    """A controller died after it had saved the pipeline. Writes now miss the one that forwards."""

    async def save(session):
        await Election(None).win(session, lambda: None)
        await session.set_pipeline(SetPipeline.VERIFY_AND_SAVE, PIPELINE)

    file = network(folder, target)
    with start_switch(folder, target):
        with Controller(file) as api:
            api.in_sync()
        with Traffic() as traffic:
            on_switch("127.0.0.1:9559", save)
            with Controller(file) as api:
                api.says("cut short")
                api.in_sync()
                api.call("PUT", FAR_ROUTE, {"push": [THEIRS + 1], "tunnel": "t"})
                assert int.from_bytes(traffic.flows()[38:42]) >> 12 == THEIRS + 1


def record(folder):
    release, file = Release(folder), prepare(folder)
    with released_switch(release, folder), release.controller(file) as api:
        make_history(api)
        expanded = api.get("/v1/network?expand=true")
    with closing(sqlite3.connect(api.state / FILE_NAME)) as store:
        marks = ("user_version", "application_id")
        lines = ["-- What release 0.1.0 stored: see tests/upgrades.py. Never edit it."]
        lines += store.iterdump()
        lines += [f"PRAGMA {m} = {store.execute(f'PRAGMA {m}').fetchone()[0]};" for m in marks]
        displaced = {}
        for _, kind, text, number in store.execute("SELECT * FROM displaced_ids"):
            displaced.setdefault(kind, {})[text] = number
    (STORES / "0.1.0.sql").write_text("\n".join([*lines, ""]), "utf-8")
    golden = json.loads(release.python(_IDS, json.dumps([expanded, displaced])))
    text = json.dumps(golden | {"displaced": displaced}, indent=1, ensure_ascii=False)
    (STORES / "0.1.0-ids.json").write_text(text + "\n", "utf-8")
