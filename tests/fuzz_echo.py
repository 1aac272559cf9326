"""The fuzzer's target for MPLS echo messages, and for the ICMP that answers the switch's pings."""

import struct
from collections import Counter
from ipaddress import ip_address

import echo_rig as echo
import icmp_rig
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import packets
from p4mpls.protocols.ping import meanings
from p4mpls.protocols.slow_path import SlowPath
from rig import LOCAL, OURS, REMOTE, TRANSIT, WEST, WEST_SIDE, arriving, stack, switch
from support import planned

_BODIES = [
    echo.fecs(fec) + more
    for fec in (
        echo.nil(),
        echo.prefix(echo.LDP, LOCAL[4]) + echo.prefix(echo.VPN, "2001:db8:1::/64", b"12345678"),
    )
    for more in (
        echo.tlv(3, b"\2pad") + echo.tlv(10, bytes(4)),
        echo.mapping(WEST_SIDE[4], [TRANSIT], flags=2),
        echo.mapping(WEST_SIDE[6], [3, OURS], form=echo.DSMAP) + echo.arrival(LOCAL[4], bytes(8)),
    )
]
_PUNTS = (Reason.LSP_ECHO, 0), (Reason.EXPIRED_LABEL, 0), (Reason.TTL_EXPIRED, 1)


def echo_messages(dice, havoc, count):
    """Checksums are made after the mutation, so that each message reaches its parser."""
    slow_path, seen = SlowPath(planned(switch())[0]), Counter()
    sides = {}
    for family in 4, 6:
        own, far = ip_address(LOCAL[family]), ip_address(REMOTE[family])
        run = slow_path.probes.open("default", own, lambda a: seen.update([meanings.meaning(a)]))
        ping = struct.pack("!B3xHHI", 8 if family == 4 else 128, run.port, 1, run.handle)
        quoted = icmp_rig.ip(LOCAL[family], REMOTE[family], proto=1 if family == 4 else 58) / ping
        error = icmp_rig.error(icmp_rig.TIME_EXCEEDED, REMOTE, quoted, labels=stack([OURS], 1))
        messages = [bytes(error.payload), (b"\0" if family == 4 else b"\x81") + ping[1:]]
        sides[family] = own, far, run, messages
    link = arriving(WEST, echo.request(b""))[:12]

    def udp(src, dst, ports, data):
        body = packets.udp_for(src.packed + dst.packed, ports, data, True)
        return packets.ip_packet(src, dst, packets.UDP, body, 1, 0)

    for _ in range(count):
        own, far, run, messages = sides[family := dice.choice((4, 6))]
        body, labels, reason, switched = dice.choice(_BODIES), b"", Reason.FOR_SWITCH, 0
        match dice.randrange(3):
            case 0:
                data = havoc(echo.message(body), _BODIES, dice)
                packet = udp(far, ip_address(echo.TARGET[family]), (9, echo.ECHO_PORT), data)
                labels, (reason, switched) = stack([TRANSIT], 1), dice.choice(_PUNTS)
            case 1:
                run.waiting[1] = 0, None
                data = havoc(echo.message(body, 2, ids=(run.handle, 1, 0)), _BODIES, dice)
                packet = udp(far, own, (echo.ECHO_PORT, run.port), data)
            case 2:
                run.waiting[1] = 0, far
                data = havoc(dice.choice(messages), messages, dice).ljust(4, b"\0")
                packet = packets.icmp_packet(far, own, data[:2] + bytes(2) + data[4:], 9)
        kind = packets.MPLS if labels else packets.ethertype_for(packet)
        frame = link + kind.to_bytes(2) + labels + packet
        punt = Punt(frame, reason, port=WEST, pops=len(labels) // 4, switched=bool(switched))
        yield str(punt)
        made = slow_path.handle(punt, 0).packets
        seen["replies"] += bool(made and labels)
        assert sum(len(each.frame) for each in made) < 1.1 * len(frame) + 200, "it amplifies"
    assert seen["replies"] > count / 10 and seen["", "Time to live exceeded"] > count / 100, seen
