"""Recognises the frames that a switch sends of its own accord, which most tests leave aside."""

_TAGS = (b"\x81\x00", b"\x88\xa8")
_ALL_NODES = bytes.fromhex("ff02" + "00" * 13 + "01")


def is_unprompted(frame):
    """Whether it is a gratuitous ARP, an unsolicited advertisement, or an IGMP or MLD report."""
    rest = frame[12:]
    while rest[:2] in _TAGS:
        rest = rest[4:]
    kind, packet = rest[:2].hex(), rest[2:].ljust(64, b"\0")
    if not frame[0] & 1:
        return False
    if kind == "0806":
        return packet[14:18] == packet[24:28]
    if kind == "0800":
        return packet[9] == 2 and packet[8] == 1
    if kind == "86dd" and packet[6] == 0:
        return packet[40] == 58 and packet[48] in (131, 132, 143)
    return kind == "86dd" and (packet[6], packet[40], packet[24:40]) == (58, 136, _ALL_NODES)
