"""Makes one of the switch's four ports its service port, so that a test's packets meet a worker."""

import os
import signal
import time
from contextlib import contextmanager

from base import PATIENCE_SECONDS, WHOLE_PUNTS
from p4mpls.system.loops import run_in_background
from rig import EAST_ROUTER, WEST


class ByWorker:
    """Put it before a test's other bases. The worker shares the tester's interface for `cable`."""

    cable = WEST
    wrapping_bytes = 14
    _was_used = False

    def _network(self, switch, others):
        kept = {n: each for n, each in switch["interfaces"].items() if each["port"] != self.cable}
        labels = switch["labels"].items()
        labels = {n: e for n, e in labels if "east" in kept or e.get("via") != EAST_ROUTER}
        interface = self.dataplane.ports[0, self.cable].interface_name
        service = {"port": self._ports[self.cable], "interface": interface}
        changed = {"interfaces": kept, "labels": labels, "service_port": service}
        return super()._network(switch | changed, others)

    def configure(self, switch, **others):
        self._was_used |= hasattr(self, "agent") and bool((self.card() or {}).get("received"))
        super().configure(switch, **others)
        self.await_worker()

    def skipTest(self, reason):
        self._was_used = True
        super().skipTest(reason)

    def tearDown(self):
        """The test would have passed as well if the controller had done the work."""
        self.until(lambda: self._was_used or self.card()["received"], "the worker got no frame")
        super().tearDown()

    def lacks(self, targets):
        """What goes by the cable is not cut."""
        return None if targets is WHOLE_PUNTS else super().lacks(targets)

    def card(self):
        return self.agent.slow_path.summary()["service_port"]

    def until(self, condition, failure):
        deadline = time.monotonic() + 3 * PATIENCE_SECONDS
        while not condition():
            self.assertLess(time.monotonic(), deadline, f"{failure}: {self.card()}")
            time.sleep(0.005)

    def on_the_loop(self, function, *arguments):
        """Call it where the controller runs."""

        async def call():
            return function(*arguments)

        return run_in_background(call())

    def await_worker(self, other_than=None):
        def is_running():
            return (card := self.card())["state"] == "running" and card["pid"] != other_than

        self.until(is_running, "no worker runs")

    def crash_the_worker(self):
        os.kill(pid := self.card()["pid"], signal.SIGKILL)
        self.await_worker(other_than=pid)

    @contextmanager
    def worker_stopped(self):
        os.kill(pid := self.card()["pid"], signal.SIGSTOP)
        try:
            yield pid
        finally:
            if self.card()["pid"] == pid:
                os.kill(pid, signal.SIGCONT)

    def absorbed(self, port, packet):
        def seen():
            return self.agent.punts_served + self.card()["received"]

        before = seen()
        self.send(port, packet)
        self.until(lambda: seen() > before, "nothing got the punt")
        self.collect({})

    def poll(self, seconds):
        """What crosses the cable has not left the switch."""
        while (heard := super().poll(seconds)) and heard[0] == self.cable:
            pass
        return heard
