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
# Why a record does not hold a frame as it was on the wire.
SNAP_LENGTH, LINK_ERROR, TOO_LONG = "snap_length", "link_error", "too_long"

_LARGEST_RECORD = 1 << 20  # Offloads make records of up to 512 KB. A longer one is damage.
_LARGEST_BLOCK = 16 << 20
_SECOND = 10**9

# The first four bytes give the byte order, the nanoseconds in a timestamp's smallest unit, and the
# size of a record's header, which is larger in the "modified" format of some embedded routers.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000, 16),
    b"\xa1\xb2\xc3\xd4": (">", 1000, 16),
    b"\x4d\x3c\xb2\xa1": ("<", 1, 16),
    b"\xa1\xb2\x3c\x4d": (">", 1, 16),
    b"\x34\xcd\xb2\xa1": ("<", 1000, 24),
    b"\xa1\xb2\xcd\x34": (">", 1000, 24),
}
_COMPRESSORS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4", b"\xfd7zX": "xz"}
_COMPRESSORS |= {b"BZh%d" % level: "bzip2" for level in range(1, 10)}
_SECTION = b"\x0a\x0d\x0d\x0a"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_NAME, _RESOLUTION, _FCS_LENGTH, _OFFSET = 2, 9, 13, 14  # Options of an interface.
_FLAGS = 2  # An option of a packet.
_IS_OUTGOING = {1: False, 2: True}  # By the lowest two flags.
_RECEIVE_ERRORS = 0xFF000000


class Frame(NamedTuple):
    """A frame, and when it was captured."""

    time: int
    data: bytes


class Source(NamedTuple):
    """The interface on which a record was captured. Only pcapng has several, or names them."""

    link_type: int
    number: int = 0
    name: str = ""


class Record(NamedTuple):
    """A captured frame without its frame check sequence, and what the file says about it."""

    time: int
    data: bytes
    source: Source
    length: int  # On the wire. It is more than that of `data` if the snap length cut the frame.
    flaw: str | None = None
    outgoing: bool | None = None


class _Faulty(Exception):
    """A capture breaks the rules of its format."""


class _Interface(NamedTuple):
    """What a capture says of one interface, which is needed to read its records."""

    source: Source
    ticks: int  # In a second.
    offset: int  # In seconds.
    snap_length: int
    fcs_bytes: int


def is_ppp(path: Path) -> bool:
    """Whether it starts with a frame of PPP."""
    with suppress(P4mplsError), closing(read_capture(path, ppp=True)) as frames:
        return next(frames, None) is not None
    return False


def read_capture(path: Path, ppp: bool = False) -> Generator[Frame, None, None]:
    """The frames of a capture such as `replay` writes: whole, and Ethernet; or with `ppp`, PPP."""
    with closing(read_records(path)) as records:
        for number, record in enumerate(records, 1):
            if cause := _unfit(record, ppp):
                raise P4mplsError(f"{path}: frame {number}: {cause}")
            yield Frame(record.time, record.data)


def _unfit(record: Record, ppp: bool) -> str | None:
    link_type = record.source.link_type
    if (link_type in (PPP, PPP_IN_HDLC)) != ppp:
        cause = "is not PPP" if ppp else "(PPP) needs an interface with ppp"
        return f"link type {link_type} {cause}"
    if not ppp and link_type != ETHERNET:
        return f"link type {link_type} is neither Ethernet (1) nor PPP (9)"
    if record.flaw == SNAP_LENGTH:
        return f"truncated to {len(record.data)} of {record.length} bytes by the snap length"
    if record.flaw == TOO_LONG:
        return f"its length is given as {record.length} bytes, and the most is {LARGEST_FRAME}"
    return None


def read_records(path: Path, sources: set[Source] | None = None) -> Generator[Record, None, None]:
    """Every record of a capture, of any link type. Its interfaces are added to `sources`."""
    count, sources = 0, set() if sources is None else sources
    try:
        with path.open("rb") as raw:
            file: IO[bytes] = raw
            if raw.peek(2)[:2] == b"\x1f\x8b":
                file = gzip.open(raw)  # type: ignore[assignment]  # noqa: SIM115
            magic = file.read(4)
            if not magic:
                raise P4mplsError(f"{path}: the capture is empty")
            if tool := _COMPRESSORS.get(magic):
                raise P4mplsError(f"{path} is compressed with {tool}, not gzip; unpack it first")
            if magic != _SECTION and magic not in _PCAP:
                raise P4mplsError(f"{path} is not a pcap or pcapng file: it starts with {magic!r}")
            is_pcap = magic in _PCAP
            for record in (
                _pcap(file, sources, *_PCAP[magic]) if is_pcap else _pcapng(file, sources)
            ):
                count += 1
                yield record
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


def _record(
    time: int, data: bytes, source: Source, original: int, fcs_bytes: int, flags: int = 0
) -> Record:
    """A frame is whole if the snap length took no more than its check sequence."""
    length = max(max(original, len(data)) - fcs_bytes, 0)
    flaw = None
    if len(data) < length:
        flaw = SNAP_LENGTH
    elif length > LARGEST_FRAME:
        flaw = TOO_LONG
    elif flags & _RECEIVE_ERRORS:
        flaw = LINK_ERROR
    return Record(time, data[:length], source, length, flaw, _IS_OUTGOING.get(flags & 3))


def _pcap(
    file: IO[bytes], sources: set[Source], order: str, unit: int, head_size: int
) -> Iterator[Record]:
    (link,) = struct.unpack(order + "16xI", _exactly(file, 20))
    sources.add(source := Source(link & 0xFFFF))
    fcs_bytes = 2 * (link >> 28) if link & 1 << 26 else 0
    read, unpack, new = file.read, struct.Struct(order + "IIII").unpack_from, tuple.__new__
    while head := read(head_size):
        if len(head) < head_size:
            raise EOFError
        seconds, fraction, captured, original = unpack(head)
        if captured > _LARGEST_RECORD:
            raise _Faulty(f"the capture is corrupt: its length is given as {captured} bytes")
        if len(data := read(captured)) < captured:
            raise EOFError
        time = seconds * _SECOND + fraction * unit
        if original <= captured <= LARGEST_FRAME and not fcs_bytes:
            yield new(Record, (time, data, source, captured, None, None))
        else:
            yield _record(time, data, source, original, fcs_bytes)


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


def _pcapng(file: IO[bytes], sources: set[Source]) -> Iterator[Record]:
    interfaces: list[_Interface] = []
    time = 0
    for order, kind, body in _blocks(file):
        if kind is None:
            interfaces = []
        elif kind == _INTERFACE:
            interfaces.append(_interface(order, body, len(interfaces)))
            sources.add(interfaces[-1].source)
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
            source, ticks, offset, snap_length, fcs_bytes = interfaces[index]
            flags = 0
            if kind == _SIMPLE_PACKET:
                captured = min(captured, snap_length or captured)
            else:
                time = (high << 32 | low) * _SECOND // ticks + offset * _SECOND
                if (given := _options(order, data, _padded(captured)).get(_FLAGS)) is not None:
                    (flags,) = struct.unpack(order + "I", given)
            fcs_bytes = flags >> 5 & 0xF or fcs_bytes
            yield _record(time, data[:captured], source, original, fcs_bytes, flags)


def _padded(size: int) -> int:
    return size + -size % 4


def _options(order: str, body: bytes, at: int) -> dict[int, bytes]:
    options = {}
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        if code == 0:
            break
        options[code] = body[at + 4 : at + 4 + size]
        at += 4 + _padded(size)
    return options


def _interface(order: str, body: bytes, number: int) -> _Interface:
    link_type, snap_length = struct.unpack_from(order + "H2xI", body)
    options = _options(order, body, 8)
    (exponent,) = struct.unpack_from("B", options.get(_RESOLUTION, b"\6"))
    ticks = 2 ** (exponent & 0x7F) if exponent & 0x80 else 10**exponent
    (offset,) = struct.unpack_from(order + "q", options.get(_OFFSET, bytes(8)))
    # Some writers give this length in bits, and others in bytes. No check sequence has 8 bytes.
    (fcs,) = struct.unpack_from("B", options.get(_FCS_LENGTH, b"\0"))
    name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace")
    source = Source(link_type, number, name)
    return _Interface(source, ticks, offset, snap_length, fcs if fcs < 8 else fcs // 8)


PCAP_HEADER, PPP_PCAP_HEADER = (
    struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, link) for link in (ETHERNET, PPP)
)


def pcap_record(time: int, data: bytes) -> bytes:
    seconds, rest = divmod(time, _SECOND)
    return struct.pack("<IIII", seconds & 0xFFFFFFFF, rest // 1000, len(data), len(data)) + data
