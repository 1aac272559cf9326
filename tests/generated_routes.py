"""The part of a seeded network that has rows R1 to R8, and the frames that try it."""

from itertools import product

from fragment_rig import pieces
from gre import in_gre
from icmp_rig import TOO_BIG, echo, icmp
from links import tagged
from mss import FIRST, ODD, syn
from neighbors import answer
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EASTWARD,
    ETHERTYPE,
    FAMILIES,
    FAR,
    HOST,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    WEST,
    arriving,
    datagram,
    from_remote,
    inbound,
    labelled,
    own_mac,
    peer_mac,
)

ROUTES, BENEATH = 14, 6
WAN_VLAN, SHUT_VLAN, BARE_VLAN = 21, 22, 23
WAN_GATEWAY, BARE_GATEWAY, STRANGER = "172.31.1.1", "fe80::9", "10.7.0.9"
RED_LOOPBACK = {4: "10.1.255.1", 6: "2001:db8:1:ff::1"}
WAN_KINDS = ("mpls-ip", "mpls-udp", "gre")


def target(family, n):
    return {4: f"10.5.0.{n}", 6: f"2001:db8:5::{n}"}[family]


def add_routes(config, dice):
    """Routes to `target`, and labels from 600, drop, recurse, look again or have backups.

    The VRF wan has the same loopbacks as default, and tunnels between the same ends.
    """
    pick, routes, interfaces = dice.choice, config["routes"], config["interfaces"]

    def labels(*counts):
        return [dice.randrange(16, 1 << 20) for _ in range(pick(counts))]

    def on_core(vlan, neighbor, **more):
        where = {"port": CORE, "vlan": vlan, "mac": own_mac(CORE), "mpls": True}
        return where | {"neighbors": {neighbor: peer_mac(CORE)}, **more}

    config["vrfs"] = {
        "red": {"loopbacks": list(RED_LOOPBACK.values())},
        "wan": {"loopbacks": list(LOCAL.values())},
    }
    interfaces["wan"] = on_core(WAN_VLAN, WAN_GATEWAY, vrf="wan", addresses=["172.30.0.1/32"])
    interfaces["shut"] = on_core(SHUT_VLAN, "172.16.9.2", addresses=["172.16.9.1/24"])
    interfaces["shut"]["enabled"] = dice.random() < 0.25
    interfaces["bare"] = on_core(BARE_VLAN, BARE_GATEWAY, unnumbered=True)
    onlink = {"via": WAN_GATEWAY, "interface": "wan", "onlink": True}
    for f in FAMILIES:
        way = pick((onlink, onlink, onlink | {"push": labels(1, 2)}, {"lookup": "default"}))
        routes.append({"prefix": REMOTE[f], "vrf": "wan", **way})
    for kind, f in product(WAN_KINDS, FAMILIES):
        tunnel = {"type": kind, "local": LOCAL[f], "remote": REMOTE[f], "underlay": "wan"}
        tunnel |= {"fragment": pick(("never", "inner", "outer")), "reassemble": True}
        tunnel |= {"enabled": dice.random() < 0.8, **({"vrf": "red"} if kind == "gre" else {})}
        config["tunnels"][f"{kind}-wan{f}"] = tunnel | pick(({}, {"mtu": 400}))
    routes.append({"prefix": "10.7.0.0/24", "interface": "bare"})

    def hop(key, depth=BENEATH):
        """A recursive one rests on a route to one of the first `depth` addresses of 10.6.0.0/24."""
        ways = [EASTWARD, onlink, {"via": "172.16.9.2", "interface": "shut"}]
        ways.append({"via": BARE_GATEWAY, "interface": "bare"})
        addresses = [CORE_ROUTER[6], *(f"10.6.0.{n}" for n in range(depth))]
        ways += [{"recursive": {"address": pick(addresses), "vrf": "default"}}] * 4
        ways += [{"tunnel": f"{pick(WAN_KINDS)}-wan{pick(FAMILIES)}"}] * 2
        way = pick(ways)
        stack = labels(1, 2) if "tunnel" in way else labels(0, 1, 1, 2, 4)
        if not stack:
            return way | ({"pop": True} if key == "swap" else {})
        return way | {key: stack} | pick(({}, {}, {"mtu": 380}))

    def hops(key, depth=BENEATH):
        paths = [hop(key, depth) | {"backup": n > 0 and pick((True, False))} for n in range(3)]
        return pick((hop(key, depth), hop(key, depth), {"paths": paths}))

    def route(depth=BENEATH):
        drop = {"drop": pick(("blackhole", "unreachable", "prohibit"))}
        return drop if dice.random() < 0.15 else hops("push", depth)

    routes += ({"prefix": f"10.6.0.{n}", **route(n)} for n in range(BENEATH))
    for f, n in product(FAMILIES, range(ROUTES // 2)):
        vrfs = ("red", "blue", "default")[: pick((1, 1, 2, 3))]
        ways = [*({"lookup": vrf} for vrf in vrfs[1:]), route()]
        routes += ({"prefix": target(f, n), "vrf": v, **w} for v, w in zip(vrfs, ways, strict=True))
    for prefix in ("10.7.0.0/24", "172.16.2.0/24", "2001:db8:c2::/64"):
        routes.append({"prefix": prefix, "vrf": "red", "lookup": "default"})
    config["labels"] |= {600 + n: hops("swap") for n in range(BENEATH)}


def route_frames(dice):
    pick, numbers = dice.choice, iter(range(3000, 4000))

    def on(vlan, packet):
        return CORE, tagged(arriving(CORE, packet), vlan)

    for f, n in product(FAMILIES, range(ROUTES // 2)):
        ends, cuttable = (
            (HOST[f], target(f, n)),
            {"flags": 0, "id": next(numbers)} if f == 4 else {},
        )
        yield SITE, datagram(*ends, 61, next(numbers), ttl=pick((1, 64, 64, 64)))
        yield SITE, datagram(*ends, 700, **pick(({}, cuttable)))
        opening = syn(*ends, 1460, pick((FIRST, ODD)))
        opening["TCP"].sport = next(numbers)
        yield pick(((SITE, opening), (WEST, labelled([OURS], 9, opening))))
    for n, size in product(range(BENEATH), (100, 420)):
        stack = [600 + n, 55][: pick((1, 1, 2))]
        yield WEST, labelled(stack, pick((1, 9, 9, 9)), inbound(pick(FAMILIES), size=size))
    for f in FAMILIES:
        yield SITE, echo(HOST[f], RED_LOOPBACK[f])
        yield SITE, datagram(HOST[f], CORE_ROUTER[f])
        bare = in_gre(REMOTE[f], LOCAL[f], inbound(), proto=ETHERTYPE[4])
        yield on(WAN_VLAN, bare)
        for kind in WAN_KINDS[:2]:
            payload = labelled([OURS], 9, datagram(FAR[f], pick((HOST[f], target(f, 0))), 300))
            header = {"flags": 0, "id": next(numbers)} if f == 4 else {}
            whole = from_remote(kind, f, payload, **header)
            yield on(pick((WAN_VLAN, WAN_VLAN, SHUT_VLAN, BARE_VLAN)), whole)
        yield from (on(WAN_VLAN, piece) for piece in pieces(whole, 200))
        quote = bytes(datagram(LOCAL[f], REMOTE[f], 1400))[: 22 if f == 4 else 42] + b"\x19\xeb"
        report = icmp(CORE_ROUTER[f], LOCAL[f], *TOO_BIG[f], (1300).to_bytes(4) + quote + bytes(4))
        yield on(WAN_VLAN, report)
    yield SITE, echo(HOST[4], "172.16.2.1")
    yield SITE, datagram(HOST[4], STRANGER)
    yield CORE, tagged(bytes(answer(peer_mac(EAST), STRANGER, own_mac(CORE), LOCAL[4])), BARE_VLAN)
