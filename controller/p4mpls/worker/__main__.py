"""The worker's process. The controller starts it, and names three sockets that it inherits."""

import gc
import select
import sys
import time
from contextlib import suppress

from p4mpls.worker.cable import BATCH, Cable
from p4mpls.worker.messages import Hangup, Line, Request
from p4mpls.worker.services import Services

REPORT_SECONDS = 0.05
# With nothing to say, it still shows that it lives.
IDLE_REPORT_SECONDS = 2.0
# To wake a process costs its sender more than a frame does, and a large batch is cheaper than many
# small ones. So while frames stream in, it looks again after a nap, and nothing wakes it.
NAP_SECONDS = 0.0002
STREAM_FRAMES = 2


class Worker:
    """Serves a cable until the controller hangs up."""

    def __init__(self, cable: int, orders: int, questions: int) -> None:
        self._line = Line(orders)
        briefing, *early = self._line.wait()
        self._services = Services(briefing, Line(questions).ask)
        self._cable = Cable(cable, self._services.drops)
        self._orders, self._either = select.poll(), select.poll()
        self._orders.register(orders, select.POLLIN)
        for descriptor in (orders, cable):
            self._either.register(descriptor, select.POLLIN)
        for order in early:
            self._obey(order)

    def run(self) -> None:
        cable, services = self._cable, self._services
        sent, reported, is_busy = 0, 0.0, True
        while True:
            # A tail is sent each key before its head is. Orders are read after the frames, and
            # obeyed before them, so no frame overtakes its key.
            arrivals = cable.receive()
            if self._orders.poll(0):
                is_busy = True
                for order in self._line.read():
                    self._obey(order)
            now = time.monotonic()
            if arrivals:
                sent, is_busy = sent + cable.send(services.serve(arrivals, now)), True
            if (timer := services.next_timer()) is not None and timer <= now:
                sent, is_busy = sent + cable.send(services.tick(now)), True
            if now >= reported + (REPORT_SECONDS if is_busy else IDLE_REPORT_SECONDS):
                reported, is_busy = now, not self._line.flush()
                if not is_busy:
                    (report := services.report()).sent, sent = sent, 0
                    self._line.tell(report)
                    is_busy = not self._line.flush()
            if len(arrivals) < STREAM_FRAMES:
                due = reported + (REPORT_SECONDS if is_busy else IDLE_REPORT_SECONDS)
                self._either.poll(1000 * max((due if timer is None else min(due, timer)) - now, 0))
            elif len(arrivals) < BATCH:
                time.sleep(NAP_SECONDS)

    def _obey(self, order: Request) -> None:
        name, *arguments = order
        getattr(self._services, name)(*arguments, *[time.monotonic()] * (name == "accept"))


def main(arguments: list[str]) -> None:
    with suppress(Hangup, ConnectionError):
        worker = Worker(*map(int, arguments))
        gc.freeze()  # The collector need not walk through all that was imported.
        worker.run()


if __name__ == "__main__":
    main(sys.argv[1:])
