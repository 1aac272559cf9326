"""Return codes and ICMP errors in words, and as the letters that routers print."""

from p4mpls.protocols.ping.messages import Code
from p4mpls.protocols.ping.probes import Answer

_CODES = {
    0: ("x", "no return code"),
    1: ("M", "malformed request"),
    2: ("m", "a TLV is not understood"),
    3: ("!", "egress for the FEC"),
    4: ("F", "no mapping for the FEC"),
    5: ("D", "downstream mapping mismatch"),
    6: ("I", "upstream interface unknown"),
    8: ("L", "label switched"),
    9: ("B", "label switched, but no MPLS forwarding"),
    10: ("f", "the FEC has another label"),
    11: ("N", "no label entry"),
    12: ("P", "no label protocol on the interface"),
    13: ("p", "the LSP ends too early"),
    14: ("d", "see the downstream mapping"),
    15: ("l", "label switched, with a change of FEC"),
}
_GOES_ON = (Code.UNKNOWN_UPSTREAM, Code.SWITCHED, 14, 15)
_NETWORK, _HOST = ("!N", "Destination Net Unreachable"), ("!H", "Destination Host Unreachable")
_FILTERED, _EXPIRED = ("!X", "Packet filtered"), ("", "Time to live exceeded")
_TOO_BIG, _OTHER = ("!F", "Packet too big"), ("!U", "Destination Unreachable")
# By IP version, type and code. None stands for all other codes.
_ERRORS: dict[tuple[int, int, int | None], tuple[str, str]] = {
    (4, 3, 0): _NETWORK,
    (4, 3, 1): _HOST,
    (4, 3, 2): ("!P", "Destination Protocol Unreachable"),
    (4, 3, 4): _TOO_BIG,
    **{(4, 3, code): _FILTERED for code in (9, 10, 13)},
    (4, 3, None): _OTHER,
    (4, 11, 0): _EXPIRED,
    (6, 1, 0): _NETWORK,
    (6, 1, 1): _FILTERED,
    (6, 1, 3): _HOST,
    (6, 1, None): _OTHER,
    (6, 2, None): _TOO_BIG,
    (6, 3, 0): _EXPIRED,
}


def meaning(answer: Answer) -> tuple[str, str]:
    """Its mark and its text."""
    if (kind := answer.kind) is None:
        return _CODES.get(answer.code, ("X", f"return code {answer.code}"))
    if answer.has_arrived:
        return "!", "echo reply"
    version = answer.source.version
    found = _ERRORS.get((version, kind, answer.code)) or _ERRORS.get((version, kind, None))
    return found or (f"!{kind}", f"ICMP type {kind}, code {answer.code}")


def is_success(answer: Answer) -> bool:
    return answer.code == Code.EGRESS if answer.kind is None else answer.has_arrived


def goes_on(answer: Answer) -> bool:
    """Whether the router that answered would have sent the probe on, had its TTL been higher."""
    return answer.code in _GOES_ON if answer.kind is None else meaning(answer) == _EXPIRED
