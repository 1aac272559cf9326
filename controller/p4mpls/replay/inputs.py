"""One `--in PORT=CAPTURE[#N]` of `replay`: which records it takes, and the frames they become."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path

from p4mpls.errors import P4mplsError
from p4mpls.packet.frames import PPPOE_DISCOVERY, PPPOE_SESSION
from p4mpls.replay import capture
from p4mpls.replay.capture import ETHERNET, LARGEST_FRAME, Record, Source, read_records
from p4mpls.replay.ingress import Ingress
from p4mpls.replay.link_layers import READERS, SUPPORTED, Payload
from p4mpls.rib.rib import Rib

INCOMING, OUTGOING, LINK_PROTOCOL = "incoming", "outgoing", "link_protocol"
# The keys of the report's `skipped`, and how the summary explains them.
SKIPPED = {
    capture.SNAP_LENGTH: "cut short by the snap length; capture with tcpdump -s 0",
    capture.TOO_LONG: f"longer than {LARGEST_FRAME} bytes",
    capture.LINK_ERROR: "marked in the capture as received with an error",
    OUTGOING: "sent by the machine that made the capture; --direction out or inout takes them",
    INCOMING: "received by the machine that made the capture; --direction in or inout takes them",
    LINK_PROTOCOL: "of a protocol that only the captured link has, such as LCP or SLARP",
}
_UNWANTED = {None: True, "in": True, "out": False, "inout": None}  # Values of `outgoing`.


class Input:
    """A capture and the port that it enters by. `survey` must come before `frames`."""

    def __init__(
        self, argument: str, routing: Rib, any_mac: bool = False, direction: str | None = None
    ) -> None:
        which, _, name = argument.partition("=")
        if not name:
            raise P4mplsError(f"--in {argument!r} is not PORT=CAPTURE")
        self._ingress, self._any_mac, self._direction = Ingress(routing, which), any_mac, direction
        self.name, self.port = name, self._ingress.port
        self.path, self._interface = _split(name)
        self.count = 0
        self.skipped: Counter[str] = Counter()
        # Whether it has frames of the port's own Ethernet, which can show how a PPP link opens.
        self.has_ethernet = False
        self._in_order = True
        self._sources: set[Source] = set()
        self._ifindexes: set[str] = set()

    def survey(self) -> None:
        """Read the capture through, to count its frames and to find its faults."""
        if self.path.exists() and not (self.path.is_file() or self.path.is_dir()):
            raise P4mplsError(
                f"{self.path} is not a regular file, and a capture has to be read twice"
            )
        count, in_order, last = 0, True, None
        for when, _, _ in self._read(self.skipped):
            count, in_order, last = count + 1, in_order and (last is None or last <= when), when
        self.count, self._in_order = count, in_order
        is_known = self._interface in self._ifindexes or any(map(self._is_chosen, self._sources))
        if self._interface is not None and not is_known:
            known = sorted(set(map(_describe, self._sources))) + sorted(self._ifindexes)
            raise P4mplsError(
                f"{self.path} has no interface {self._interface!r:.80}; "
                f"it has {', '.join(known) or 'none'}"
            )

    def frames(self) -> Iterable[tuple[int, int, bytes]]:
        """The time, port and bytes of each Ethernet frame, in the order of time."""
        frames = self._read(Counter())
        return frames if self._in_order else sorted(frames, key=itemgetter(0))

    def wrong_macs(self) -> Counter[str]:
        """How many frames go to each unicast address that is not their interface's."""
        readdressed = self._ingress.readdressed
        frames = map(itemgetter(2), self._read(Counter()))
        return Counter(frame[:6].hex(":") for frame in frames if readdressed(frame) != frame)

    def _is_chosen(self, source: Source) -> bool:
        return self._interface in (None, str(source.number), source.name)

    def _read(self, skipped: Counter[str]) -> Iterator[tuple[int, int, bytes]]:
        port, plain = self.port, None
        for record in read_records(self.path, self._sources):
            time, data, source, _, flaw, _ = record
            if source is plain and not flaw:
                yield time, port, data
            elif isinstance(frame := self._frame(record), bytes):
                if source.link_type == ETHERNET and not (self._any_mac or self._direction):
                    plain = source  # Its other frames go in as they are, too.
                yield time, port, frame
            elif frame:
                skipped[frame] += 1

    def _frame(self, record: Record) -> bytes | str | None:
        """The frame; or why the record is skipped; or None if it is another interface's."""
        source, outgoing = record.source, record.outgoing if self._direction else None
        payload = read(record.data) if (read := READERS.get(source.link_type)) else None
        if not (self._is_chosen(source) or self._has_ifindex(payload)):
            return None
        if payload is None and source.link_type != ETHERNET:
            others = f"; {self.path}#N takes only interface N" if len(self._sources) > 1 else ""
            raise P4mplsError(
                f"{self.path}: cannot read link type {source.link_type}, only {SUPPORTED}{others}"
            )
        if payload and payload.outgoing is not None:
            outgoing = payload.outgoing
        if outgoing is not None and outgoing == _UNWANTED[self._direction]:
            return OUTGOING if outgoing else INCOMING
        if record.flaw:
            return record.flaw
        if payload is None:
            self.has_ethernet = True
            return self._ingress.readdressed(record.data) if self._any_mac else record.data
        try:
            return self._with_header(payload)
        except P4mplsError as error:
            raise P4mplsError(f"{self.path}: {error}") from None

    def _has_ifindex(self, payload: Payload | None) -> bool:
        """Whether the frame is of the Linux interface that `#ifindex=N` chooses."""
        if payload is None or payload.ifindex is None:
            return False
        self._ifindexes.add(name := f"ifindex={payload.ifindex}")
        return self._interface == name

    def _with_header(self, payload: Payload) -> bytes | str:
        if (frame := self._ingress.serial(payload)) is None:
            if payload.ethertype is None:
                return LINK_PROTOCOL
            self.has_ethernet |= payload.ethertype in (PPPOE_DISCOVERY, PPPOE_SESSION)
            frame = self._ingress.ethernet(payload, payload.ethertype)
        return frame if len(frame) <= LARGEST_FRAME else capture.TOO_LONG


def _split(name: str) -> tuple[Path, str | None]:
    """The file and the interface. A file's own name may have a #."""
    file, mark, interface = name.rpartition("#")
    if mark and file and not os.path.exists(name) and (interface.isdigit() or os.path.exists(file)):
        return Path(file), interface
    return Path(name), None


def _describe(source: Source) -> str:
    return f"{source.number} ({source.name!r:.80})" if source.name else str(source.number)
