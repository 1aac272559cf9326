"""The fragments that the switch should send, or is sent."""

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.packet import Raw


def pieces(packet, most, identification=7):
    """Fragments of at most `most` bytes, of an IPv6 packet or of an IPv4 one with no options."""
    data, six = bytes(packet), packet.version == 6
    body, step = data[40 if six else 20 :], (most - (48 if six else 20)) // 8 * 8
    starts = [0]
    while len(body) - starts[-1] > most - (48 if six else 20):
        starts.append(starts[-1] + step)
    made = []
    for start, end in zip(starts, [*starts[1:], len(body)], strict=True):
        more = end < len(body)
        if six:
            head = IPv6(data[:40])
            part = IPv6ExtHdrFragment(nh=head.nh, id=identification, offset=start // 8, m=more)
            head.nh, head.plen = 44, None
            head /= part
        else:
            head = IP(data[:20])
            head.flags, head.frag = int(head.flags) | more, head.frag + start // 8
            head.len = head.chksum = None
        made.append(head / Raw(body[start:end]))
    return made
