"""The controller, with a server that has Stratum's faults.

The server has them for any P4Info that says it is for Tofino. Beside `tna-sim`, that is here said
of the v1model program, which has every kind of table and punt.
"""

import random
from contextlib import asynccontextmanager
from dataclasses import replace
from ipaddress import ip_network

import pytest
from finsy.proto import p4r
from scapy.layers.l2 import ARP, Ether

from icmp_rig import HOST_UNREACHABLE, NO_ROUTE, TIME_EXCEEDED, TOO_BIG, echo, error
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime import externs
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.reconciler import Reconciler, Update
from p4mpls.p4runtime.session import connect
from p4mpls.p4runtime.tables import call, key
from p4mpls.replay.targets import bench
from p4mpls.service import counters
from p4mpls.system import loops
from p4mpls_switch.switch import running_switch
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    HOST,
    NOWHERE,
    OURS,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    WEST_SIDE,
    arriving,
    datagram,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    peer_mac,
    switch,
)
from support import planned

_, PLAIN = planned(switch())
PIPELINE = replace(PLAIN, p4info=PLAIN.p4info.replace('"arch": "v1model"', '"arch": "tna"'))
CODEC = codec_for(PIPELINE)


@pytest.fixture(params=["builtin", "tna-sim"])
def target(request):
    return request.param


def on_stratum(target, config, work):
    async def main():
        sent = []
        plan, pipeline = planned(config | {"p4runtime": {"target": target}})
        pipeline = PIPELINE if target == "builtin" else pipeline
        async with bench(plan, pipeline, target, lambda *frame: sent.append(frame)) as running:

            async def send(port, packet):
                sent.clear()
                await running.receive(port, arriving(port, packet))
                return list(sent)

            running.send, running.sent, running.pipeline = send, sent, pipeline
            return await work(running)

    return loops.run(main())


@asynccontextmanager
async def server(folder):
    """A session, and the pipeline at its far end. There is no program, so nothing is forwarded."""
    async with (
        running_switch(f"unix:{folder}/s") as running,
        connect(P4Runtime(address=running.address), CODEC) as session,
    ):
        await session.bid(1)
        await session.election()
        await session.ensure_pipeline(replace(PIPELINE, device_config=b""))
        yield session, running.service.pipeline


@pytest.fixture
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("s")


def route(prefix, vrf=0):
    net = ip_network(prefix)
    return key(f"route_v{net.version}", vrf=vrf, prefix=(int(net[0]), net.prefixlen))


def forward(number):
    return call("forward", next_hop=number)


def with_default():
    config = switch()
    config["routes"] += [{"prefix": p, "vrf": "red", **EASTWARD} for p in ("0.0.0.0/0", "::/0")]
    return config


async def ports_for(bench, *addresses):
    packets = (datagram(HOST[6 if ":" in each else 4], each) for each in addresses)
    return [port for packet in packets for port, _ in await bench.send(SITE, packet)]


def test_a_default_route_takes_only_what_no_other_does(target):
    async def work(bench):
        others = ("10.9.0.1", "198.51.100.1", "2001:db8:9::1", "9000::1")
        assert await ports_for(bench, *others) == [EAST] * 4
        assert await ports_for(bench, "10.2.0.1", "2001:db8:2::1") == [CORE] * 2

    on_stratum(target, with_default(), work)


def test_a_default_route_of_the_release_takes_everything_until_the_first_audit(target):
    async def work(bench):
        agent, red = bench.agent, bench.agent.plan.vrfs.of("red")
        default = route("0.0.0.0/0", red)
        halves = [route(half, red) for half in ("0.0.0.0/1", "128.0.0.0/1")]
        action = agent.plan.entries[default]
        as_released = [Update(default, None, action), *(Update(h, action, None) for h in halves)]
        assert await agent.session.write(as_released) == {}
        assert await ports_for(bench, "10.2.0.1", "10.9.0.1") == [EAST, EAST]

        restarted = Reconciler(agent.reconciler.wanted)
        assert await restarted.audit(agent.session) == []
        assert restarted.writes == 3
        assert await ports_for(bench, "10.2.0.1", "10.9.0.1") == [CORE, EAST]

    on_stratum(target, with_default(), work)


@pytest.mark.parametrize("is_host_there", [False, True])
@pytest.mark.parametrize("number", [1, 2])
def test_a_released_default_route_is_told_from_a_host_route_to_0(folder, is_host_there, number):
    default, host = route("::/0"), {route("::/128"): forward(number)} if is_host_there else {}

    async def main():
        async with server(folder) as (session, _):
            old = {default: forward(1)} | host
            assert await session.write([Update(k, None, c) for k, c in old.items()]) == {}
            assert await session.read() == old
            assert await Reconciler(old).audit(session) == []
            halves = dict.fromkeys(map(route, ("::/1", "8000::/1")), forward(1))
            assert await session.read() == halves | host

    loops.run(main())


def test_halves_follow_prefixes_that_come_and_go_in_every_prefix_table(folder):
    assert {"route_v4", "route_v6", "prefix_tail_v4", "prefix_tail_v6", "member"} <= {*CODEC.halved}
    dice = random.Random(1)

    def family(table):
        field, width = CODEC.halved[table]
        others = dict.fromkeys(CODEC.tables[table].fields.keys() - {field}, 1)
        prefixes = (0, 0), (0, 1), (1 << width - 1, 1), (0, 2)
        return [key(table, **others, **{field: prefix}) for prefix in prefixes]

    def some_call(table):
        action = max(CODEC.tables[table].actions.values(), key=lambda each: len(each.params))
        return call(action.name, **{name: dice.randrange(2) for name in action.params})

    async def main():
        families, reconciler = [family(table) for table in CODEC.halved], Reconciler({})
        keys = [each for some in families for each in some]
        async with server(folder) as (session, _):
            for _ in range(60):
                put = {each: some_call(each.table) for each in dice.sample(keys, 4)}
                assert await reconciler.change(session, put, dice.sample(keys, 6)) == []
                expected = dict(reconciler.wanted)
                for default, low, high, _ in families:
                    if action := expected.pop(default, None):
                        expected = {low: action, high: action} | expected
                assert await session.read() == expected
                writes, restarted = reconciler.writes, Reconciler(reconciler.wanted)
                assert await reconciler.audit(session) == await restarted.audit(session) == []
                assert (reconciler.writes, reconciler.surprises) == (writes, 0)
                assert restarted.writes == 0

    loops.run(main())


def test_an_audit_puts_a_lost_half_back(folder):
    async def main():
        async with server(folder) as (session, _):
            reconciler = Reconciler({route("0.0.0.0/0"): forward(1)})
            await reconciler.audit(session)
            both = await session.read()
            await session.write([Update(route("128.0.0.0/1"), forward(1), None)])
            await reconciler.audit(session)
            assert (await session.read(), len(both), reconciler.surprises) == (both, 2, 1)

    loops.run(main())


def jumbo(*args, core=1500, **tunnel):
    config = switch(*args, **tunnel)
    for name, interface in config["interfaces"].items():
        interface["mtu"] = core if name in ("core", "east") else 9000
    return config


def to_site(packet):
    return [(SITE, leaving(SITE, packet))]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_cut_punt_gets_its_error(target, family):
    async def work(bench):
        for size in (2000, 2008, 2009, 2030, 2048, 2049, 9000):
            for kind, packet, mtu in [
                (TOO_BIG, outbound(family, size=size), 1468),
                (TIME_EXCEEDED, outbound(family, size=size, ttl=1), 0),
                (NO_ROUTE, datagram(HOST[family], NOWHERE[family], size), 0),
            ]:
                assert await bench.send(SITE, packet) == to_site(error(kind, GATEWAY, packet, mtu))
        assert await bench.send(WEST, labelled([TRANSIT], 64, bytes(8000))) == []
        packet = inbound(family, size=8000)
        ((port, frame),) = await bench.send(WEST, labelled([TRANSIT], 64, packet))
        expected = labelled([SWAPPED], 255, error(TOO_BIG, WEST_SIDE, packet, 1496))
        assert (port, frame) == (EAST, leaving(EAST, expected))
        assert (await bench.agent.drops()).keys() == {"too_big", "ttl_expired", "no_route"}

    on_stratum(target, jumbo(), work)


def test_a_packet_from_a_tunnel_is_quoted_though_cut(target):
    async def work(bench):
        packet = inbound(size=5000)
        ((port, frame),) = await bench.send(CORE, for_our_site("mpls-gre", 4, packet))
        assert port == CORE and frame.endswith(bytes(error(TOO_BIG, GATEWAY, packet, 1500))[20:])

    config = jumbo("mpls-gre", core=9000)
    config["interfaces"]["site"]["mtu"] = 1500
    on_stratum(target, config, work)


@pytest.mark.parametrize("how", ["inner", "outer"])
def test_a_cut_punt_is_never_fragmented(target, how):
    async def work(bench):
        header = codec_for(bench.pipeline).p4info.controller_packet_metadata[0]
        whole = 2048 - sum(field.bitwidth for field in header.metadata) // 8 - 14
        assert len(await bench.send(SITE, outbound(size=1900, flags=0))) == 2
        if how == "inner":
            assert len(await bench.send(SITE, outbound(size=whole, flags=0))) == 2
        for size in (whole + 1, 9000):
            assert await bench.send(SITE, outbound(size=size, flags=0)) == []
        assert await bench.agent.drops() == {"cut_short": 2}
        for family in FAMILIES:
            packet = outbound(family, size=9000)
            assert await bench.send(SITE, packet) == to_site(error(TOO_BIG, GATEWAY, packet, 1468))

    on_stratum(target, jumbo(fragment=how), work)


def test_a_cut_punt_is_not_echoed_or_passed_on(target):
    async def work(bench):
        ping = echo(HOST[4], GATEWAY[4], data=bytes(1900))
        assert len(await bench.send(SITE, ping)) == 1
        assert await bench.send(SITE, echo(HOST[4], GATEWAY[4], data=bytes(3000))) == []
        assert len(await bench.send(WEST, labelled([1, OURS], 64, inbound(size=1900)))) == 1
        assert await bench.send(WEST, labelled([1, OURS], 64, inbound(size=3000))) == []
        assert await bench.send(WEST, labelled([1, TRANSIT], 64, bytes(3000))) == []
        assert await bench.agent.drops() == {"cut_short": 3}

    on_stratum(target, jumbo(core=9000), work)


def test_a_cut_punt_asks_for_its_neighbour_but_is_not_sent_to_it(target):
    async def work(bench):
        large, small = (datagram(HOST[4], "10.1.0.7", size) for size in (3000, 100))
        ((_, request),) = await bench.send(SITE, large)
        await bench.send(SITE, small)
        asked = Ether(request)[ARP]
        reply = ARP(op=2, hwsrc=peer_mac(SITE), psrc=asked.pdst, hwdst=asked.hwsrc, pdst=asked.psrc)
        released = await bench.send(SITE, Ether(dst=asked.hwsrc, src=peer_mac(SITE)) / reply)
        assert [len(frame) for _, frame in released] == [114]
        assert await bench.agent.drops() == {"cut_short": 1}
        assert [len(frame) for _, frame in await bench.send(SITE, large)] == [3014]

        await bench.send(SITE, lost := datagram(HOST[4], "10.1.0.8", 3000))
        await bench.advance(30)
        assert to_site(error(HOST_UNREACHABLE, GATEWAY, lost))[0] in bench.sent

    on_stratum(target, jumbo(), work)


def test_each_counter_is_read_once(folder):
    plan, _ = planned(switch())

    async def main():
        async with server(folder) as (session, pipeline):
            await Reconciler(plan.entries).audit(session)
            await counters.traffic(session, plan)
            await counters.pipeline_drops(session)
            assert [*pipeline.synchronised.values()] == [1] * 10
            pipeline.synchronised.clear()
            await counters.of_labels(session, plan, [(None, OURS), (None, TRANSIT)])
            assert {*pipeline.synchronised.values()} == {1}

    loops.run(main())


def test_counts_that_were_not_asked_for_are_left_out(target):
    async def work(bench):
        session, plan = bench.agent.session, bench.agent.plan
        for label in (OURS, TRANSIT, TRANSIT):
            await bench.send(WEST, labelled([label], 64, inbound()))
        assert await session.read_counter("port_out", [EAST, CORE]) == {EAST: 2}
        assert await counters.of_labels(session, plan, [(None, TRANSIT)]) == {(None, TRANSIT): 2}
        assert await counters.of_labels(session, plan) == {(None, OURS): 1, (None, TRANSIT): 2}

        # Stratum zeroes the counter of an entry that changes.
        where = key("label", label=TRANSIT)
        await bench.agent.reconciler.change(
            session, {where: plan.entries[key("label", label=OURS)]}
        )
        assert await counters.of_labels(session, plan) == {(None, OURS): 1}

    on_stratum(target, switch(), work)


def spy_on_writes(pipeline):
    updates, write = [], pipeline.write
    pipeline.write = lambda update: (updates.append(update), write(update))
    return updates


def test_rounded_meters_are_left_alone_and_wrong_ones_are_not(folder):
    dice = random.Random(2)
    numbers = [*range(1, 40), *(round(10 ** dice.uniform(1, 6)) for _ in range(200))]
    rates = {("discovery_punts", n): (rate, rate) for n, rate in enumerate(numbers)}
    plan, _ = planned(switch(rate_limit=1))
    (head,) = (action for where, action in plan.entries.items() if where.table == "head_options")
    limits = {}
    for tunnel in range(1, 200):
        rate = round(125 * 10 ** dice.uniform(0, 9))
        burst = min(max(rate // 10, 10_000), (1 << 32) - 1)
        limits[key("head_options", tunnel=tunnel)] = head
        limits[key("tunnel_rate", tunnel=tunnel)] = call("limit", rate=rate, burst=burst)

    async def main():
        async with server(folder) as (session, pipeline):
            await session.set_up_punts(rates)
            await Reconciler(limits).audit(session)
            assert await session.read() != limits
            written = spy_on_writes(pipeline)
            await session.set_up_punts(rates)
            await Reconciler(limits).audit(session)
            assert written == []

            slower = {key("tunnel_rate", tunnel=1): call("limit", rate=999, burst=99_999)}
            await Reconciler(limits | slower).audit(session)
            await session.set_up_punts(rates | {("discovery_punts", 0): (50, 50)})
            await session.set_up_punts(rates | {("discovery_punts", 0): None})
            assert len(written) == 3

    loops.run(main())


def test_a_low_rate_does_not_become_0(folder):
    cell = externs.punt_meter(meter := CODEC.meters["ingress_punts"], Reason.NO_ROUTE, None)

    async def main():
        async with server(folder) as (session, pipeline):
            for rate in [*range(1, 40), 100, 200, 299, 300]:
                as_released = externs.punt_meter(meter, Reason.NO_ROUTE, (rate, rate))
                pipeline.write(p4r.Update(type="MODIFY", entity=as_released))
                assert (next(pipeline.read(cell)).meter_entry.config.pir == 0) == (rate < 10)
                await session.set_up_punts({("ingress_punts", Reason.NO_ROUTE): (rate, rate)})
                assert 0.98 * rate <= next(pipeline.read(cell)).meter_entry.config.pir <= rate + 12

    loops.run(main())


@pytest.mark.parametrize("rate", [1, 9])
def test_a_low_icmp_rate_holds(target, rate):
    async def work(bench):
        for second in (2, 4, 6):
            await bench.advance(second)
            answers = [await bench.send(SITE, outbound(ttl=1)) for _ in range(20)]
            assert sum(map(len, answers)) == rate

    on_stratum(target, switch() | {"icmp": {"rate": rate}}, work)


def test_a_value_that_stratum_would_shorten_is_not_written(folder):
    async def main():
        async with server(folder) as (session, _):
            (cause,) = await Reconciler({route("10.0.0.0/8"): forward(1 << 32 | 1)}).audit(session)
            assert "next_hop" in cause and await session.read() == {}

    loops.run(main())
