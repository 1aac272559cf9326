"""Any frame must cross a pseudowire unchanged, however the parser takes it apart."""

from itertools import islice, product

from scapy.layers.inet import UDP
from scapy.utils import checksum

from generated import good_frames, mutated
from in_process import in_process
from pseudowire_rig import NEAR, WORD, odd_frames, wired
from rig import CORE, SITE, stack

_FORMS = list(product((True, False), (None, 7)))
_TAG = b"\x81\0\0\7"
# The bytes before the label, and those of the IPv4 addresses.
_HEADERS, _ADDRESSES = 42, slice(26, 34)


def _turned_round(frame):
    """As the far end would send it. Swapping addresses changes no checksum."""
    source, destination = frame[26:30], frame[30:34]
    return frame[6:12] + frame[:6] + frame[12:26] + destination + source + frame[34:]


def _customers(dice, least):
    corpus = [*odd_frames(), *(frame for _, frame in good_frames(dice.randrange(1000)))]
    while True:
        frame = mutated(dice.choice(corpus), dice)
        if dice.random() < 0.5:
            first = dice.choice((0x45, 0x45, 0x47, 0x60, 0x10, dice.randrange(256)))
            rest = (dice.choice((0, 0, 6, 17, 30, 60, dice.randrange(256))) for _ in range(11))
            frame = bytes([first, *rest]) + frame[12:]
        if least <= len(frame) <= 1400:
            yield frame


def pseudowire_inputs(dice, count):
    """Each frame goes into the head, and what that sends comes back to the tail."""
    for control_word, vlan in _FORMS:
        keys = {"control_word": control_word, "push": [NEAR], "tunnel": {"udp_checksum": True}}
        running = in_process(wired(vlan=vlan, **keys))
        above = stack([NEAR], 255) + WORD * control_word
        for frame in islice(_customers(dice, 14 if control_word else 40), count // len(_FORMS)):
            given = frame[:12] + _TAG * bool(vlan) + frame[12:]
            yield f"control_word {control_word}, vlan {vlan}: {given.hex()}"
            ((port, sent),) = running.receive(SITE, given)
            assert (port, sent[_HEADERS:]) == (CORE, above + frame)
            udp = sent[_HEADERS - len(UDP()) :]
            assert checksum(sent[_ADDRESSES] + b"\0\x11" + len(udp).to_bytes(2) + udp) == 0
            assert running.receive(CORE, _turned_round(sent)) == [(SITE, given)]
