"""A stream of numbered packets from the site, and a count of those that leave by the core."""

import socket
import threading
import time
from contextlib import suppress

from rig import CORE, SITE, arriving, outbound
from support import wait_for
from unprompted import is_unprompted

MARK = b"numbered"
# BMv2 has room for about 30 frames that it has not read, and a busy machine may stall it.
MOST_UNDER_WAY = 16


def raw_socket(interface, ethertype=3):
    made = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    made.bind((interface, ethertype))
    made.setblocking(False)
    return made


def waiting(listener):
    """The frames that have come, but for the switch's announcements and group reports."""
    with suppress(BlockingIOError):
        while True:
            if not is_unprompted(frame := listener.recv(2048)):
                yield frame


class Traffic:
    """`on_frame` gets each frame that leaves. With `lossless`, every packet must have left."""

    def __init__(self, lossless=True, on_frame=lambda number, frame: None):
        self.sent, self.arrived, self.last_frame = 0, set(), b""
        self._lossless, self._on_frame = lossless, on_frame
        self._site, self._core = raw_socket(f"t{SITE}"), raw_socket(f"t{CORE}")
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        self._thread.join()
        if self._lossless and not kind:
            wait_for(lambda: self._collect() == self.sent, f"all {self.sent} packets", 5)
            assert self.sent > 0

    def flows(self):
        """Wait until a packet that is yet to be sent has left, and return the last frame."""
        number = self.sent + 1
        wait_for(lambda: max(list(self.arrived), default=0) > number, "traffic")
        return self.last_frame

    def _run(self):
        start = arriving(SITE, outbound())[: -len(MARK) - 4] + MARK
        while not self._stop.is_set():
            if not self._lossless or self.sent - len(self.arrived) < MOST_UNDER_WAY:
                self._site.send(start + self.sent.to_bytes(4))
                self.sent += 1
            time.sleep(0.003)
            self._collect()

    def _collect(self):
        for frame in waiting(self._core):
            if frame[-len(MARK) - 4 : -4] == MARK:
                self.last_frame = frame
                self.arrived.add(number := int.from_bytes(frame[-4:]))
                self._on_frame(number, frame)
        return len(self.arrived)
