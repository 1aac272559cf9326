"""The compiled pipeline and the slow path, called directly: no sockets, and no waiting."""

import ctypes
from collections import Counter
from functools import cache

from finsy.proto import p4r

from p4mpls.codes import Reason
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.session import CPU_CLONE_SESSION
from p4mpls.p4runtime.updates import fill_update
from p4mpls.reconciler import Update
from p4mpls.slowpath.dispatch import SlowPath
from p4mpls_switch.engine import Engine
from p4mpls_switch.p4runtime.pipeline import Pipeline
from support import planned

CPU_PORT = 255
# No frame should lead to more work than this. A loop would.
MOST_STEPS = 5000


@cache
def _loaded(pipeline, instance):
    codec, engine = Codec(pipeline), Engine()
    config = p4r.ForwardingPipelineConfig(
        p4info=codec.p4info, p4_device_config=pipeline.device_config
    )
    return codec, engine, Pipeline(config, engine)


class InProcess:
    """A new one takes over the tables of the last one with its `instance`."""

    _installed = {}

    def __init__(self, config, instance=0):
        self.plan, pipeline = planned(config)
        self._codec, self._engine, self._switch = _loaded(pipeline, instance)
        if instance not in self._installed:
            self._switch.commit()
            self._engine.set_replicas(CPU_CLONE_SESSION, [(CPU_PORT, 0)])
        self._entries = self._installed.setdefault(instance, {})
        self._change(self.plan.entries, self._entries.keys() - self.plan.entries.keys())
        self.slow_path, self.now, self.punts = SlowPath(self.plan), 0.0, Counter()

    def receive(self, port, frame):
        """The ports and frames that leave."""
        return self._run([(port, frame)])

    def let_pass(self, seconds):
        self.now += seconds
        return self._run(self._carry_out(self.slow_path.tick(self.now)))

    def _run(self, waiting):
        sent = []
        for step, (port, frame) in enumerate(waiting):
            assert step < MOST_STEPS, "the switch and the controller pass a packet round and round"
            # In a buffer of just its size, where AddressSanitizer sees a read of one byte more.
            exact = ctypes.create_string_buffer(frame, len(frame))
            for out, data in self._engine.process(port, exact).frames():
                if out != CPU_PORT:
                    sent.append((out, data))
                    continue
                punt = self._codec.punt(self._switch.packet_io.packet_in(data))
                self.punts[Reason(punt.reason)] += 1
                waiting += self._carry_out(self.slow_path.handle(punt, self.now))
        return sent

    def _carry_out(self, effects):
        self._change(effects.put, set(effects.remove) - effects.put.keys())
        io = self._switch.packet_io
        return [(CPU_PORT, io.frame(self._codec.packet_out(each))) for each in effects.packets]

    def _change(self, put, remove):
        for key, new in [*((key, None) for key in remove), *put.items()]:
            if (old := self._entries.pop(key, None)) != new:
                fill_update(update := p4r.Update(), Update(key, old, new), self._codec, CPU_PORT)
                self._switch.write(update)
            if new:
                self._entries[key] = new
