"""The compiled pipeline and the slow path, called directly: no sockets, and no waiting."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from finsy.proto import p4r

from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.p4runtime.pipeline import Pipeline, short_name
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.session import CPU_CLONE_SESSION
from p4mpls.p4runtime.tables import Call, Entries, Key
from p4mpls.p4runtime.updates import fill_update
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.slowpath.punt import Effects
from p4mpls_switch.engine import Engine
from p4mpls_switch.p4runtime.pipeline import Pipeline as LoadedPipeline

CPU_PORT = 255
# No frame should lead to more work than this. A loop would.
MOST_STEPS = 5000

Frames = list[tuple[int, bytes]]


class Lookup(NamedTuple):
    """One table lookup of a traced packet, and the entry that it hit."""

    table: str
    key: dict[str, int]
    hit: tuple[Key, Call] | None


class Sandbox:
    """One switch and its slow path, with no ports.

    Its meters are off. `on_punt` may add to what comes of a punt.
    """

    def __init__(self, pipeline: Pipeline, cpu_port: int = CPU_PORT) -> None:
        self._cpu_port = cpu_port
        self._codec, self.engine = codec_for(pipeline), Engine()
        config = p4r.ForwardingPipelineConfig(
            p4info=self._codec.p4info, p4_device_config=pipeline.device_config
        )
        self._switch = LoadedPipeline(config, self.engine)
        self._switch.commit()
        self.engine.set_replicas(CPU_CLONE_SESSION, [(cpu_port, 0)])
        self._entries: Entries = {}
        self.now = 0.0
        self.on_punt: Callable[[Punt, Effects], None] = lambda punt, effects: None

    def close(self) -> None:
        self.engine.close()

    def load(self, plan: Plan, keyring: Keyring | None = None) -> None:
        """Start again with nothing learned."""
        self.plan, self.slow_path = plan, SlowPath(plan, keyring=keyring)
        self._change(plan.entries, self._entries.keys() - plan.entries.keys())

    def listen(self, hear: Callable[[Lookup], None]) -> None:
        def tell(table: str, key: dict[str, int], entry: p4r.TableEntry | None) -> None:
            hit = (self._codec.key(entry), self._codec.call(entry)) if entry else None
            hear(Lookup(short_name(table), key, hit))

        self._switch.trace(tell)

    def receive(self, port: int, frame: bytes) -> Frames:
        """The ports and frames that leave."""
        return self._run([(port, frame)])

    def carry_out(self, effects: Effects) -> Frames:
        return self._run(self._packets_out(effects))

    def drops(self) -> Counter[str]:
        counts = Counter(self.slow_path.drops)
        for name in ("ingress_drops", "egress_drops"):
            wanted = p4r.Entity(
                counter_entry=p4r.CounterEntry(counter_id=self._codec.counters[name])
            )
            for cell in (entity.counter_entry for entity in self._switch.read(wanted)):
                if cell.data.packet_count:
                    counts[Reason(cell.index.index).text] += cell.data.packet_count
        return counts

    def _process(self, port: int, frame: bytes) -> Frames:
        return self.engine.process(port, frame).frames()

    def _run(self, waiting: Frames) -> Frames:
        sent = []
        for step, arrival in enumerate(waiting):
            if step == MOST_STEPS:
                raise P4mplsError("the switch and the controller pass a packet round and round")
            for port, frame in self._process(*arrival):
                if port != self._cpu_port:
                    sent.append((port, frame))
                elif packet := self._switch.packet_io.packet_in(frame):
                    effects = self.slow_path.handle(punt := self._codec.punt(packet), self.now)
                    self.on_punt(punt, effects)
                    waiting += self._packets_out(effects)
        return sent

    def _packets_out(self, effects: Effects) -> Frames:
        self._change(effects.put, set(effects.remove) - effects.put.keys())
        framed = self._switch.packet_io.frame
        return [(self._cpu_port, framed(self._codec.packet_out(each))) for each in effects.packets]

    def _change(self, put: Entries, remove: Iterable[Key]) -> None:
        def changes() -> Iterator[tuple[Key, Call | None]]:
            yield from ((key, None) for key in remove)
            yield from (each for each in put.items() if each[0].table != "tunnel_rate")

        for key, new in changes():
            if (old := self._entries.pop(key, None)) != new:
                fill_update(
                    update := p4r.Update(), Update(key, old, new), self._codec, self._cpu_port
                )
                self._switch.write(update)
            if new:
                self._entries[key] = new
