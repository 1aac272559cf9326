"""A switch whose site is a pseudowire's attachment circuit, for wire.py to measure."""

from typing import Any

from networks import FRAME_BYTES, HOST, SITE, Shape, mac, udp

_INCOMING, _OUTGOING = 101, 201
_CONTROL_WORD = bytes(4)


class Wired(Shape):
    """It has one tunnel. `head` and `tail` are as in Shape, with a customer's whole frame."""

    def switch(self) -> dict[str, Any]:
        made = super().switch()
        wire = {"tunnel": "t0", "push": [_OUTGOING], "label": _INCOMING}
        made["interfaces"]["site"] = {"port": SITE, "pseudowire": wire}
        return made | {"routes": made["routes"][:1], "labels": {}}

    def head(self, flow: int, seen: bytes = b"") -> bytes:
        frame = _customer(flow, FRAME_BYTES)
        return self._wrap(0, _above(_OUTGOING), frame, seen) if seen else frame

    def tail(self, flow: int, seen: bytes = b"") -> bytes:
        frame = _customer(flow, FRAME_BYTES - len(self._wrap(0, _above(_INCOMING), b"")))
        return frame if seen else self._wrap(0, _above(_INCOMING), frame)


def _above(label: int) -> bytes:
    return (label << 12 | 0x1FF).to_bytes(4) + _CONTROL_WORD


def _customer(flow: int, size: int) -> bytes:
    packet = udp(HOST, HOST + 1, (flow & 0xFFFF, 9), bytes(size - 42), 64)
    return mac(SITE) + mac(SITE, True) + b"\x08\0" + packet
