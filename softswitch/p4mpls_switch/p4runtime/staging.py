"""A config that waits to be committed."""

from finsy.proto import p4r

from p4mpls_switch.engine import Engine
from p4mpls_switch.p4runtime.pipeline import Pipeline


class Staged:
    """A pipeline that has been saved, and not yet committed.

    Reads and writes go to a `draft` of the pipeline, in an engine that sees no packets.
    """

    def __init__(self, config: p4r.ForwardingPipelineConfig) -> None:
        self._engine = Engine()
        self.draft = Pipeline(config, self._engine)
        self.draft.commit()

    def commit(self, running: Engine) -> Pipeline:
        """Each packet meets either the old pipeline or the draft, with all of its entries."""
        self._engine.move_into(running)
        return self.draft

    def close(self) -> None:
        self._engine.close()
