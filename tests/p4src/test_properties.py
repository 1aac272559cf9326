"""What holds for every packet, on the compiled pipeline with its controller."""

from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, IPOption, IPOption_NOP
from scapy.packet import Raw
from scapy.utils import checksum

from generated import good_frames, network
from icmp_rig import icmp
from in_process import in_process
from rig import (
    CORE,
    FAMILIES,
    FAR,
    HOST,
    KINDS,
    NOWHERE,
    OURS,
    REMOTE,
    SITE,
    THEIRS,
    TRANSIT,
    WEST,
    arriving,
    from_remote,
    ip,
    labelled,
    leaving,
    peer_mac,
    switch,
)

OPTIONS = st.sampled_from([[], [], [IPOption_NOP()] * 4, [IPOption(b"\x88\x04\x12\x34")] * 3])


@st.composite
def tunnels(draw, **fixed):
    kind, outer = draw(st.sampled_from(KINDS)), draw(st.sampled_from(FAMILIES))
    optional = {"dscp": st.integers(0, 63), "entropy": st.booleans(), "ttl": st.just("inherit")}
    if kind == "mpls-gre":
        optional |= {
            "key": st.integers(0, 2**32 - 1),
            "checksum": st.booleans(),
            "sequence": st.booleans(),
        }
    if kind == "mpls-udp":
        optional["udp_checksum"] = st.booleans()
    return switch(kind, outer, **draw(st.fixed_dictionaries({}, optional=optional)), **fixed)


@st.composite
def outbound_packets(draw, families=FAMILIES, flags=(0, "DF"), most=1300):
    """A function from the TTL to the packet."""
    family = draw(st.sampled_from(families))
    header = {
        "tos": draw(st.integers(0, 255)),
        "proto": draw(st.sampled_from([4, 6, 17, 47, 137, 253])),
    }
    if family == 4:
        header |= {"flags": draw(st.sampled_from(flags)), "options": draw(OPTIONS), "id": 9}
    start, size = draw(st.binary(max_size=40)), draw(st.integers(0, most))
    body = (start + bytes(n % 253 for n in range(size)))[:most]
    return lambda ttl: ip(HOST[family], FAR[family], ttl, **header) / Raw(body)


def far_end(head):
    """The switch at the other end of the tunnel. It has the far site on its port 1."""
    tunnel = head["tunnels"]["t"]
    tail = switch(tunnel["type"])
    tail["tunnels"]["t"] = tunnel | {"local": tunnel["remote"], "remote": tunnel["local"]}
    tail["loopbacks"], tail["labels"] = list(REMOTE.values()), {THEIRS: tail["labels"][OURS]}
    tail["interfaces"]["site"] |= {
        "addresses": ["10.2.0.254/24", "2001:db8:2::fe/64"],
        "neighbors": dict.fromkeys(FAR.values(), peer_mac(SITE)),
        "mtu": 9000,
    }
    del tail["routes"][:2]
    return tail


def across(config, packet):
    in_core = in_process(config).receive(SITE, arriving(SITE, packet))
    assert {port for port, _ in in_core} == {CORE}
    tail = in_process(far_end(config), instance=1)
    turned = (frame[6:12] + frame[:6] + frame[12:] for _, frame in in_core)
    return in_core, [sent for frame in turned for sent in tail.receive(CORE, frame)]


@given(tunnels(), outbound_packets(), st.integers(3, 255))
def test_head_then_tail_gives_the_packet_back(config, packet, ttl):
    assert across(config, packet(ttl))[1] == [(SITE, leaving(SITE, packet(ttl - 2)))]


@given(
    tunnels(fragment="outer", reassemble=True),
    outbound_packets([4], [0], 6000),
    st.integers(200, 1500),
)
def test_outer_fragments_reassemble_to_the_original(config, packet, mtu):
    config["interfaces"]["core"]["mtu"] = mtu
    in_core, delivered = across(config, packet(64))
    assert max(len(frame) for _, frame in in_core) <= 14 + mtu
    assert delivered == [(SITE, leaving(SITE, packet(62)))]


@given(tunnels(fragment="inner"), outbound_packets([4], [0], 4000), st.integers(200, 1500))
def test_inner_fragments_reassemble_to_the_original(config, packet, mtu):
    config["interfaces"]["core"]["mtu"] = mtu
    in_core, delivered = across(config, packet(64))
    assert max(len(frame) for _, frame in in_core) <= 14 + mtu
    original, body = bytes(packet(62)), b""
    for count, (_, frame) in enumerate(delivered, 1):
        piece, start = IP(frame[14:34]), 14 + 4 * (frame[14] & 15)
        assert checksum(frame[14:start]) == 0 and piece.len == len(frame) - 14
        assert (8 * piece.frag, piece.flags.MF) == (len(body), count < len(delivered))
        # All but the length, the fragment's place and the checksum. These options are copied.
        same = [slice(1, 2), slice(4, 6), slice(8, 10), slice(12, 20)]
        same += [slice(20, start - 14)] * (count == 1 or original[20:21] == b"\x88")
        assert [frame[14:][part] for part in same] == [original[part] for part in same]
        body += frame[start:]
    assert body == original[4 * (original[0] & 15) :]


FRAMES = good_frames(0)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.integers(68, 600), min_size=4, max_size=4))
def test_nothing_leaves_above_its_mtu(seed, mtus):
    config = network(seed)
    for interface in config["interfaces"].values():
        interface["mtu"] = mtus[interface["port"] - 1]
    running = in_process(config)
    sent = [each for port, frame in FRAMES for each in running.receive(port, frame)]
    assert len(sent) > 5
    for port, frame in sent:
        is_discovery = frame[20:21] == b"\x3a" and frame[21] == 255 and frame[54] in (135, 136)
        tags = {b"\x81\0": 1, b"\x88\xa8": 2}.get(frame[12:14], 0)
        assert is_discovery or len(frame) - 14 - 4 * tags <= mtus[port - 1]


@given(
    st.sampled_from(
        [(4, kind) for kind in (3, 4, 5, 11, 12)] + [(6, kind) for kind in (1, 2, 3, 4, 127)]
    ),
    st.integers(0, 255),
    st.sampled_from(["expires", "is too big", "has no route"]),
    st.sampled_from(["bare", "switched", "popped", *KINDS]),
    st.binary(min_size=4, max_size=60),
)
def test_no_error_answers_an_error(kind, code, trouble, way, start):
    (family, kind), config = kind, switch(way if way in KINDS else "mpls-ip")
    ttl, size = 1 if trouble == "expires" else 64, 1600 if trouble == "is too big" else 80
    dst = NOWHERE if trouble == "has no route" else HOST

    def reaction(message_type):
        packet = icmp(FAR[family], dst[family], message_type, code, start.ljust(size), ttl=ttl)
        port, arrives = {
            "bare": (SITE, packet),
            "switched": (
                WEST,
                labelled([TRANSIT], ttl if trouble != "has no route" else 1, packet),
            ),
            "popped": (WEST, labelled([OURS], ttl, packet)),
        }.get(way) or (
            CORE,
            from_remote(way, 4, packet if way == "ipip" else labelled([OURS], ttl, packet)),
        )
        return in_process(config).receive(port, arriving(port, arrives))

    assert reaction(kind) == []
    assert len(reaction({4: 8, 6: 128}[family])) == 1  # A ping in the same trouble is answered.
