"""A config that waits to be committed."""

from collections.abc import Sequence

from finsy.proto import p4r

from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal
from p4mpls_switch.p4runtime.pipeline import Pipeline


class Staged:
    """Reads and writes go to a `draft` of the pipeline, in an engine that sees no packets."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._engine = Engine()
        self._accepted: list[p4r.Update] = []
        self.draft = Pipeline(pipeline.config, self._engine)
        self.draft.commit()

    def write_all(self, updates: Sequence[p4r.Update]) -> dict[int, Refusal]:
        refusals = self.draft.write_all(updates)
        self._accepted += (each for index, each in enumerate(updates) if index not in refusals)
        return refusals

    def commit(self) -> Pipeline:
        """Start the real pipeline, with all that the draft has taken."""
        self._pipeline.commit()
        self._pipeline.write_all(self._accepted)
        return self._pipeline

    def close(self) -> None:
        self._engine.close()
