"""Seeded networks that use every key, and frames for them: good ones, and mutated ones."""

import os
import random
from itertools import product

from scapy.layers.inet import IPOption
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop
from scapy.utils import checksum

from esp_rig import IN, OUT, association, sealed, secret
from everyday_headers import PORT, to_port, two_tags, with_headers
from fragment_rig import pieces
from generated_routes import add_routes, route_frames
from gre import in_gre
from icmp_rig import HOST_UNREACHABLE, NO_ROUTE, TIME_EXCEEDED, TOO_BIG, echo
from inside import from_the_core
from links import tagged
from mss import FIRST, LAST, ODD, syn
from multicast import GROUP, GROUPS, ip_multicast, to_all
from neighbors import answer, question
from p4mpls.model.links import make_link
from p4mpls.model.network import Interface
from p4mpls.protocols.ppp.terms import LinkTerms
from ppp_rig import (
    ACK,
    IPCP,
    LCP,
    MPLSCP,
    PADR,
    REQUEST,
    SERVICE,
    carrying,
    control,
    discovery,
    in_ppp,
    option,
)
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    ETHERTYPE,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    KINDS,
    LABELS,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    TRANSIT,
    UPSTREAM,
    WEST,
    arriving,
    datagram,
    framed,
    from_remote,
    inbound,
    labelled,
    outbound,
    own_mac,
    peer_mac,
    switch,
    tunnel,
)

ENDS = list(product(KINDS, FAMILIES))
LABEL_COUNT = 24
SECURED_FAR = {4: "10.254.0.1", 6: "2001:db8:fe::1"}
GRE_FAR = {4: "10.253.0.1", 6: "2001:db8:fd::1"}
DOUBLE = "172.16.8.2"
PPP_LINK = {"port": EAST, "vlan": 12, "mac": own_mac(EAST), "mpls": True, "ppp": "server"}
os.environ |= {f"ESP_{spi}": secret("aes-gcm", spi).hex() for spi in (IN, OUT)}


def network(seed):
    """Tunnel N is of the Nth kind. Labels from 400, and routes to 10.3.0.N, do anything."""
    dice = random.Random(seed)
    pick = dice.choice

    def sometimes(**options):
        return {key: value for key, value in options.items() if dice.random() < 0.35}

    def hop(is_label, tunnels=True):
        labels = [dice.randrange(16, 1 << 20) for _ in range(pick((0, 1, 1, 2, 4)))]
        ways = [EASTWARD, {"via": CORE_ROUTER[4], "interface": "core"}]
        ways += [{"interface": "ppp"}] * (dice.random() < 0.5)
        name = pick([f"t{n}" for n in range(len(ENDS))] + ["esp"])
        way = pick(ways + [{"tunnel": name}] * 3 * tunnels)
        if "tunnel" in way:
            is_ipip = name != "esp" and ENDS[int(name[1:])][0] == "ipip"
            labels = [] if is_ipip else labels or [] if is_label else labels or [20]
        if not labels:
            return way | ({"pop": True} if is_label else {})
        return way | {"swap" if is_label else "push": labels} | sometimes(mtu=380)

    def branches(is_label):
        # BMv2 makes copies in several threads, so two in tunnels might swap their serial numbers.
        on_link = hop(is_label, False) | {"via": None, "interface": pick(("site", "west", "east"))}
        on_link["upstream"] = bool(is_label or "push" in on_link) and pick((True, False))
        return [hop(is_label), hop(is_label, False), on_link][: pick((1, 3, 3))]

    def unicast(is_label):
        paths = [hop(is_label) | {"weight": pick((1, 2, 7))} for _ in range(pick((2, 3)))]
        return pick((hop(is_label), hop(is_label), {"paths": paths}))

    def label():
        ending = pick(({}, {"vrf": "red"}, {"space": "up"})) | {"pop": True}
        entry = pick((ending, unicast(True), unicast(True), {"replicate": branches(True)}))
        return entry | {"payload": pick(("ip",) * 5 + ("opaque",)), "secured": dice.random() < 0.1}

    config = switch(labels={400 + n: label() for n in range(LABEL_COUNT)})
    config["label_spaces"] = {"up": {400 + n: label() for n in range(LABEL_COUNT)}}
    config["tunnels"] = {}
    for n, (kind, outer) in enumerate(ENDS):
        tunnel = {"type": kind, "local": LOCAL[outer], "remote": REMOTE[outer]}
        tunnel |= {"fragment": pick(("never", "inner", "outer")), "reassemble": pick((True, False))}
        tunnel |= sometimes(mtu=400, ttl="inherit", dscp=11, qos="uniform", entropy=False)
        if kind == "mpls-gre":
            tunnel |= sometimes(key=7, checksum=True, sequence=True)
        if kind == "mpls-udp":
            tunnel["udp_checksum"] = pick((True, True, False))
        config["tunnels"][f"t{n}"] = tunnel | ({"vrf": "red"} if kind == "ipip" else {})
    keys = {way: {"spi": spi, "env": f"ESP_{spi}"} for way, spi in (("send", OUT), ("receive", IN))}
    tunnel = {"type": "mpls-gre", "local": LOCAL[4], "remote": SECURED_FAR[4], "esp": keys}
    config["tunnels"]["esp"] = tunnel | sometimes(mtu=400, fragment="outer", dscp=11)
    files = dict.fromkeys(("ca", "cert", "key"), "absent")
    tunnel = {"type": "mpls-udp", "local": LOCAL[6], "remote": SECURED_FAR[6], "dtls": files}
    config["tunnels"]["dtls"] = tunnel
    prefixes = [route["prefix"] for route in config["routes"][:2]]
    prefixes += [f"10.3.0.{n}" for n in range(12)]
    config["routes"][:2] = [{"prefix": p, "vrf": "red", **unicast(False)} for p in prefixes]
    for prefix in GROUPS.values():
        route = {"prefix": prefix, "vrf": "red", "replicate": branches(False)}
        config["routes"].append(route | sometimes(**{"from": "site"}))
    paths = [{"via": CORE_ROUTER[4]}, EASTWARD | sometimes(push=77)]
    config["routes"].append({"prefix": REMOTE[pick(FAMILIES)], "paths": paths})

    interfaces = config["interfaces"]
    interfaces["west"]["space"] = "up"
    interfaces["tagged"] = {"port": WEST, "vlan": 7, "mac": own_mac(WEST), "mpls": True}
    interfaces["ppp"] = PPP_LINK
    interfaces["site"] |= sometimes(boundary=True, mtu=390)
    interfaces["east"] |= sometimes(boundary=True, vlan=9, mtu=300)
    config |= sometimes(ttl_mode="pipe", max_initially_labeled=350)
    config["icmp"] = {"rate": "unlimited", **sometimes(transit="route")}

    # Routes to 10.4.0.N, and labels from 500, lead to `gre`, other ports, two tags or deep stacks.
    for f in FAMILIES:
        more = sometimes(mtu=400, ttl="inherit", qos="uniform", fragment="outer", reassemble=True)
        tunnel = {"local": LOCAL[f], "remote": GRE_FAR[f], **more}
        fields = sometimes(key=7, checksum=True, sequence=True)
        config["tunnels"][f"gre{f}"] = tunnel | {"type": "gre", "vrf": "red", **fields}
        config["tunnels"][f"port{f}"] = tunnel | {"type": "mpls-udp", "udp_port": PORT}
    interfaces["double"] = {"port": WEST, "vlan": [7, 8], "mac": own_mac(WEST), "mpls": True}
    interfaces["double"] |= {"addresses": "172.16.8.1/24", "neighbors": {DOUBLE: peer_mac(WEST)}}
    ways = [{"tunnel": name} for name in ("gre4", "gre6", "port4", "port6")]
    for n, way in enumerate([*ways, {"via": DOUBLE, "interface": "double"}]):
        labels = [dice.randrange(16, 1 << 20) for _ in range(pick((1, 5, 6, 7, 8)))]
        push = {} if n < 2 and pick((True, False)) else {"push": labels}
        config["routes"].append({"prefix": f"10.4.0.{n}", "vrf": "red", **way, **push})
        config["labels"][500 + n] = way | pick(({"pop": True}, {"swap": labels}))
    for interface in interfaces.values():
        interface |= sometimes(tcp_mss=pick(("auto", 300, 1300)))
    interfaces["site"]["tcp_mss"] = pick(("auto", 1200))
    add_routes(config, dice)
    return config


def good_frames(seed):
    """Ports and frames, all well-formed."""
    dice, frames = random.Random(seed), [(EAST, frame) for frame in opening_ppp()]
    packets = [
        inbound(4),
        inbound(6),
        inbound(options=[IPOption(b"\x88\x04\x12\x34")] * 2),
        inbound(tos=0xBA),
    ]
    packets += [inbound(size=399), inbound(size=499, flags=0, id=999), inbound(6, size=420)]
    packets += [datagram(FAR[f], GROUP[f]) for f in FAMILIES]
    packets += [pieces(inbound(6, size=900), 500)[0], from_remote("ipip", 4, inbound())]

    def stack():
        numbers = [*range(400, 400 + LABEL_COUNT), OURS, OURS, TRANSIT, 0, 1, 2, 7]
        labels = dice.choices(numbers, k=dice.choice((1, 1, 1, 2, 2, 3, 4, 9)))
        ttl, packet = dice.choice((1, 2, 9, 9, 9, 9)), dice.choice(packets)
        return labelled(labels, ttl, packet, dice.randrange(8))

    for n, size in product(range(13), (51, 396, 700)):
        header = {
            "flags": dice.choice((0, "DF")),
            "id": len(frames),
            "sport": dice.randrange(1000, 2000),
        }
        frames.append((SITE, datagram(HOST[4], f"10.3.0.{n}", size, **header)))
    for f in FAMILIES:
        frames += [(SITE, outbound(f, size=size)) for size in (100, 420, 1500)]
        frames += [(SITE, echo(HOST[f], GATEWAY[f])), (SITE, outbound(f, ttl=1))]
        frames += [(SITE, ip_multicast(SITE, datagram(HOST[f], GROUP[f], s))) for s in (60, 450)]
        frames.append((SITE, question(peer_mac(SITE), HOST[f], GATEWAY[f])))
    frames.append((EAST, answer(peer_mac(EAST), EAST_ROUTER, own_mac(EAST), "172.16.4.1")))
    for _ in range(25):
        frames += [(WEST, stack()), (WEST, stack()), (WEST, tagged(arriving(WEST, stack()), 7))]
        frames.append((WEST, to_all(WEST, dice.choice((LABELS, UPSTREAM)), stack())))
    for _ in range(6):
        snap = bytes.fromhex("aaaa030000008847") + bytes(stack())
        frames.append((WEST, framed(own_mac(WEST), WEST, len(snap), snap, sender=peer_mac)))
    for kind, outer in ENDS:
        for _ in range(7):
            payload = dice.choice(packets) if kind == "ipip" else stack()
            header = {"ttl": dice.choice((1, 5, 64)), "tos": dice.choice((0, 0, 0xB8, 3))}
            frames.append((CORE, from_remote(kind, outer, payload, **header)))
        whole = from_remote(kind, outer, payload, **({"flags": 0} if outer == 4 else {}))
        frames += [(CORE, piece) for piece in pieces(whole, 104)]
        news = dice.choice((TOO_BIG, TOO_BIG, NO_ROUTE, HOST_UNREACHABLE, TIME_EXCEEDED))
        frames.append((CORE, from_the_core(news, kind, outer, 1300 * (news is TOO_BIG))))
    for outer, *fields in product(FAMILIES, (0, 1), (None, 7), (None, 3)):
        frames.append((CORE, in_gre(REMOTE[outer], LOCAL[outer], stack(), *fields)))
    for _ in range(12):
        frames += [(EAST, carrying(each, vlan=12)) for each in (stack(), dice.choice(packets))]
        clear = tunnel("mpls-gre", SECURED_FAR[4], LOCAL[4], stack())
        frames.append((CORE, sealed(association("aes-gcm", IN), clear, iv=dice.randbytes(8))))
    frames += [(CORE, clear), (CORE, datagram(SECURED_FAR[6], LOCAL[6]))]
    frames[-1][1].dport = 6636
    frames += everyday_frames(dice, packets, stack)
    frames += route_frames(dice)
    return [(port, arriving(port, packet)) for port, packet in frames]


def everyday_frames(dice, packets, stack):
    """SYNs, bare GRE, hop-by-hop options, other UDP ports and two tags."""
    pick, ports = dice.choice, iter(range(2000, 3000))

    def opening(src, dst):
        chains = [], [IPv6ExtHdrHopByHop()], [IPv6ExtHdrHopByHop(), IPv6ExtHdrDestOpt()]
        extensions = pick(chains) if ":" in src else ()
        place, data = pick((FIRST, FIRST, ODD, LAST)), bytes(pick((0, 0, 7, 400)))
        packet = syn(src, dst, pick((200, 1460)), place, extensions=extensions, data=data)
        packet["TCP"].sport = next(ports)  # Or tshark takes it for the last one, sent again.
        return packet

    def any_packet():
        f = pick(FAMILIES)
        return pick((pick(packets), opening(FAR[f], HOST[f])))

    for n in range(5):
        yield SITE, opening(HOST[4], f"10.4.0.{n}")
        yield SITE, opening(HOST[4], f"10.3.0.{n}")
        yield SITE, datagram(HOST[4], f"10.4.0.{n}", 700, flags=pick((0, "DF")), id=2000 + n)
        yield WEST, labelled([500 + n, 55][: pick((1, 1, 2))], 9, any_packet())
        frame = arriving(WEST, pick((stack(), labelled([OURS], 9, any_packet()))))
        yield WEST, two_tags(frame, 7, 8, pick((0x8100, 0x88A8)))
    for f in FAMILIES:
        yield SITE, opening(HOST[f], FAR[f])
        for fields in product((0, 1), (None, 7)):
            for inner in (any_packet(), in_gre(LOCAL[f], GRE_FAR[f], b"", proto=0)):
                kind = ETHERTYPE[inner.version]
                yield CORE, in_gre(GRE_FAR[f], LOCAL[f], inner, *fields, proto=kind)
            payload = pick((stack(), labelled([OURS], 9, any_packet())))
            whole = to_port(tunnel("mpls-udp", GRE_FAR[f], LOCAL[f], payload))
            yield pick(((CORE, whole), (CORE, whole), (WEST, labelled([2 * (f == 6)], 9, whole))))
    for kind, sizes in product(KINDS, ((8,), (16, 8))):
        payload = any_packet() if kind == "ipip" else stack()
        yield CORE, with_headers(from_remote(kind, 6, payload), *sizes)


def opening_ppp():
    """LCP, IPCP and MPLSCP open. IPV6CP does not."""
    requested_options = LinkTerms(
        make_link("s", "ppp", Interface.model_validate(PPP_LINK))
    ).requested_options()
    yield discovery(PADR, 0, (SERVICE, b""), vlan=12)
    for protocol in (LCP, IPCP, MPLSCP):
        options = b"".join(option(*each) for each in requested_options.items()) * (protocol == LCP)
        yield in_ppp(protocol, control(ACK, 1, options), vlan=12)
        yield in_ppp(protocol, control(REQUEST, 1), vlan=12)


def mutated(frame, dice):
    frame = bytearray(frame)
    for _ in range(dice.choice((0, 1, 1, 2)) * (len(frame) > 12)):
        frame[dice.randrange(12, min(len(frame), 110))] ^= dice.choice((1, 2, 4, 16, 64, 128, 255))
    # Or few would get past the first check.
    if frame[12:14] == b"\x08\0" and len(frame) >= 34 and dice.random() < 0.8:
        frame[24:26] = b"\0\0"
        frame[24:26] = checksum(bytes(frame[14 : 14 + 4 * (frame[14] & 15)])).to_bytes(2)
    ending = dice.random()
    if ending < 0.1:
        return bytes(frame[: dice.randint(1, len(frame))])
    return bytes(frame) + dice.randbytes(dice.randrange(1, 30) * (ending > 0.8))
