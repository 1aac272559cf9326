"""The sandbox that `trace` uses, for tests that need many packets and no waiting."""

import ctypes
from collections import Counter

from p4mpls.p4runtime.codes import Reason
from p4mpls.trace.sandbox import Sandbox
from support import planned


class InProcess(Sandbox):
    def __init__(self, pipeline):
        super().__init__(pipeline)
        self.punts = Counter()
        self.on_punt = lambda punt, effects: self.punts.update([Reason(punt.reason)])

    def let_pass(self, seconds):
        self.now += seconds
        return self.carry_out(self.slow_path.tick(self.now))

    def _process(self, port, frame):
        # In a buffer of just its size, where AddressSanitizer sees a read of one byte more.
        return super()._process(port, ctypes.create_string_buffer(frame, len(frame)))


_made = {}


def in_process(config, instance=0):
    """It takes over the tables of the last one with its `instance`."""
    plan, pipeline = planned(config)
    if instance not in _made:
        _made[instance] = InProcess(pipeline)
    _made[instance].load(plan)
    _made[instance].now = 0.0
    return _made[instance]
