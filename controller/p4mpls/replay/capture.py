"""Reads pcap and pcapng files, and writes pcap. Times are in nanoseconds."""

import gzip
import struct
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, NamedTuple

from p4mpls.errors import P4mplsError

ETHERNET, PPP, PPP_IN_HDLC = 1, 9, 50
LARGEST_FRAME = 65535
_LARGEST_BLOCK = 16 << 20
_SECOND = 10**9

# The first four bytes give the byte order, and the nanoseconds in a timestamp's smallest unit.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_LINK_TYPES = {0: "loopback", 101: "raw IP", 113: "Linux cooked", 276: "Linux cooked"}


class Frame(NamedTuple):
    time: int
    data: bytes


class _Faulty(Exception):
    pass


class _Interface(NamedTuple):
    link_type: int
    ticks: int  # In a second.
    offset: int  # In seconds.


def is_ppp(path: Path) -> bool:
    """Whether it starts with a frame of PPP."""
    with suppress(P4mplsError), closing(read_capture(path, ppp=True)) as frames:
        return next(frames, None) is not None
    return False


def read_capture(path: Path, ppp: bool = False) -> Generator[Frame, None, None]:
    """Every frame must be Ethernet; or with `ppp`, PPP."""
    count = 0
    try:
        with path.open("rb") as raw:
            file: IO[bytes] = raw
            if raw.peek(2)[:2] == b"\x1f\x8b":
                file = gzip.open(raw)  # type: ignore[assignment]  # noqa: SIM115
            magic = file.read(4)
            if not magic:
                raise P4mplsError(f"{path}: the capture is empty")
            if magic != _SECTION and magic not in _PCAP:
                raise P4mplsError(f"{path} is not a pcap or pcapng file: it starts with {magic!r}")
            found = _pcapng(file, ppp) if magic == _SECTION else _pcap(file, ppp, *_PCAP[magic])
            for frame in found:
                count += 1
                yield frame
    except EOFError:
        where = f"after frame {count}" if count else "before the end of its first frame"
        raise P4mplsError(f"{path}: the capture is truncated {where}") from None
    except _Faulty as error:
        raise P4mplsError(f"{path}: frame {count + 1}: {error}") from None
    except (struct.error, zlib.error, gzip.BadGzipFile):
        raise P4mplsError(f"{path}: the capture is corrupt at frame {count + 1}") from None
    except OSError as error:
        raise P4mplsError(f"cannot read the capture {path}: {error.strerror}") from None


def _exactly(file: IO[bytes], size: int, start: bytes = b"") -> bytes:
    data = start + file.read(size - len(start))
    if len(data) < size:
        raise EOFError
    return data


def _require_link(link_type: int, ppp: bool) -> None:
    if (link_type in (PPP, PPP_IN_HDLC)) != ppp:
        cause = (
            "is not PPP, as the first frame's is" if ppp else "(PPP) needs an interface with ppp"
        )
        raise _Faulty(f"link type {link_type} {cause}")
    if not ppp and link_type != ETHERNET:
        name = f" ({_LINK_TYPES[link_type]})" if link_type in _LINK_TYPES else ""
        raise _Faulty(f"link type {link_type}{name} is neither Ethernet (1) nor PPP (9)")


def _require_whole(captured: int, original: int) -> None:
    if captured > LARGEST_FRAME:
        raise _Faulty(f"its length is given as {captured} bytes, and the most is {LARGEST_FRAME}")
    if captured < original:
        raise _Faulty(f"truncated to {captured} of {original} bytes; capture with no snap length")


def _pcap(file: IO[bytes], ppp: bool, order: str, unit: int) -> Iterator[Frame]:
    (link,) = struct.unpack(order + "16xI", _exactly(file, 20))
    _require_link(link & 0xFFFF, ppp)
    checksum_bytes = 2 * (link >> 28) if link & 1 << 26 else 0
    record = struct.Struct(order + "IIII")
    read, unpack, new = file.read, record.unpack, tuple.__new__
    while head := read(16):
        if len(head) < 16:
            raise EOFError
        seconds, fraction, captured, original = unpack(head)
        if not original <= captured <= LARGEST_FRAME:
            _require_whole(captured, original)
        if len(data := read(captured)) < captured:
            raise EOFError
        yield new(Frame, (seconds * _SECOND + fraction * unit, data[: captured - checksum_bytes]))


def _blocks(file: IO[bytes]) -> Iterator[tuple[str, int | None, bytes]]:
    """Each block's byte order, type (None for a section's header) and body."""
    order, start = "<", _SECTION
    while start:
        head = _exactly(file, 12, start)
        if is_section := head[:4] == _SECTION:
            if head[8:] not in _ORDERS:
                raise _Faulty("the pcapng section has no byte-order mark")
            order = _ORDERS[head[8:]]
        kind, size = struct.unpack_from(order + "II", head)
        if size % 4 or not 12 <= size <= _LARGEST_BLOCK:
            raise _Faulty(f"the capture is corrupt: a block's length is given as {size}")
        block = _exactly(file, size, head)
        if block[-4:] != head[4:8]:
            raise _Faulty("the capture is corrupt: a block's two lengths differ")
        yield order, None if is_section else kind, block[8:-4]
        start = file.read(4)


def _pcapng(file: IO[bytes], ppp: bool) -> Iterator[Frame]:
    interfaces: list[_Interface] = []
    time = 0
    for order, kind, body in _blocks(file):
        if kind is None:
            interfaces = []
        elif kind == _INTERFACE:
            interfaces.append(_interface(order, body))
        elif kind in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET):
            if kind == _SIMPLE_PACKET:  # It has no time, and keeps its place after the one before.
                (original,) = struct.unpack_from(order + "I", body)
                index, captured, data = 0, min(original, len(body) - 4), body[4:]
            else:
                form = order + ("IIIII" if kind == _PACKET else "H2xIIII")
                index, high, low, captured, original = struct.unpack_from(form, body)
                data = body[20:]
            if index >= len(interfaces) or captured > len(data):
                raise _Faulty("the capture is corrupt: its interface or its length is wrong")
            link_type, ticks, offset = interfaces[index]
            _require_link(link_type, ppp)
            _require_whole(captured, original)
            if kind != _SIMPLE_PACKET:
                time = (high << 32 | low) * _SECOND // ticks + offset * _SECOND
            yield Frame(time, data[:captured])


def _interface(order: str, body: bytes) -> _Interface:
    (link_type,), ticks, offset, at = struct.unpack_from(order + "H", body), 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        if code == _RESOLUTION:
            (exponent,) = struct.unpack_from("B", body, at + 4)
            ticks = 2 ** (exponent & 0x7F) if exponent & 0x80 else 10**exponent
        elif code == _OFFSET:
            (offset,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + (size + 3) // 4 * 4
    return _Interface(link_type, ticks, offset)


PCAP_HEADER, PPP_PCAP_HEADER = (
    struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, link) for link in (ETHERNET, PPP)
)


def pcap_record(time: int, data: bytes) -> bytes:
    seconds, rest = divmod(time, _SECOND)
    return struct.pack("<IIII", seconds & 0xFFFFFFFF, rest // 1000, len(data), len(data)) + data
