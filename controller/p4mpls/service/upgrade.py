"""Brings a switch from the pipeline that it runs to this controller's, in service where it can.

What the running pipeline has learned is read first, by that pipeline's own P4Info. Then the new
one is saved, filled and committed, while the old one forwards. A switch that cannot do that has its
pipeline replaced, and forwards nothing until the tables are written. The one exception is the
released pipeline, which stays for as long as it can carry the network.
"""

import asyncio
import logging
from collections.abc import Iterable

from google.protobuf import json_format

from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.model.targets import chip_of, is_builtin
from p4mpls.p4runtime import released
from p4mpls.p4runtime.codec import Codec, codec_for
from p4mpls.p4runtime.pipeline import Pipeline, missing_tables, short_name
from p4mpls.p4runtime.reconciler import KEYS_BETWEEN_BREAKS
from p4mpls.p4runtime.session import Disconnected, Session, SetPipeline
from p4mpls.p4runtime.tables import Call, Entries, Key
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.service.programmer import Programmer

log = logging.getLogger(__name__)

_KEPT = "it runs the pipeline of an earlier release, and cannot change that without loss"
_RESTART = "restart the switch from this release"


class Upgrader(Programmer):
    """A programmer that sees to the pipeline too. Each connection begins with `meet`."""

    def __init__(
        self,
        plan: Plan,
        slow_path: SlowPath,
        grace: float,
        metered: bool,
        pipeline: Pipeline,
        connection: P4Runtime,
    ) -> None:
        super().__init__(plan, slow_path, grace, metered)
        self._pipeline, self._grace, self._target = pipeline, grace, connection.target
        self._is_shipped = connection.pipeline is None
        # For the switch's status, while the released pipeline is kept.
        self.note = ""
        # The p4mpls pipeline that the switch runs, while that is not ours.
        self._other: Codec | None = None
        self._may_keep = self._is_first = False
        # The entries that the released pipeline came with, and that today's would do more with.
        self._inherited = Entries()
        # Why the switch would not take our pipeline.
        self._rejection = ""
        # Replacing the pipeline takes both, in this order.
        self._pushing, self._auditing = asyncio.Lock(), asyncio.Lock()

    async def meet(self, session: Session) -> None:
        """Find out what the switch runs. Set our pipeline at once if there is nothing to keep."""
        self._other, self._is_first, self._rejection, self.note = None, True, "", ""
        if (await session.pipeline_config()).cookie.cookie == self._pipeline.cookie:
            return
        config = await session.pipeline_config(with_p4info=True)
        if missing_tables(short_name(table.preamble.name) for table in config.p4info.tables):
            await self._load(session, SetPipeline.VERIFY_AND_COMMIT, config.HasField("p4info"))
            log.info("%s: pipeline set", self._name)
            self._is_first = False
            return
        self._other = session.headers = Codec(
            Pipeline(json_format.MessageToJson(config.p4info), b"")
        )
        session.speak(self._other)
        self._may_keep = self._is_shipped and config.cookie.cookie == released.COOKIE

    async def audit(self, session: Session, is_routine: bool = False) -> list[str]:
        self._busy += not is_routine
        try:
            if self._is_first:
                return await self._take_over(session)
            if not self._rejection and await self._need(self.reconciler.wanted):
                async with self._pushing, self._auditing:
                    await self._outgrow(session, self.reconciler.wanted)
                    return await super().audit(session)
            async with self._auditing:
                return await super().audit(session, is_routine)
        finally:
            self._busy -= not is_routine

    async def push(self, session: Session, keys: Iterable[Key]) -> list[str] | None:
        self._busy += 1
        try:
            async with self._pushing:
                if not (self._other and (need := await self._need(keys := list(keys)))):
                    return await super().push(session, keys)
                async with self._auditing:
                    await self._outgrow(session, keys)
                    return [need + self._advice()] if self._other else await super().audit(session)
        except (Disconnected, P4mplsError) as error:
            self.in_doubt.set()
            return [str(error)] if isinstance(error, P4mplsError) else None
        finally:
            self._busy -= 1

    async def _take_over(self, session: Session) -> list[str]:
        is_saved = self._other is not None and await self._leave_other(session)
        refusals = await super().audit(session)
        if is_saved:
            await self._commit(session)
            log.info("%s: pipeline changed in service", self._name)
        elif self._other is None and await self._commit_leftover(session):
            log.warning("%s: finished a change of pipeline that was cut short", self._name)
        self._is_first = False
        return refusals

    async def _leave_other(self, session: Session) -> bool:
        """Return whether our pipeline has been saved, and waits to be filled and committed."""
        await self._read_other(session)
        if not chip_of(self._target):
            try:
                await self._load(session, SetPipeline.VERIFY_AND_SAVE)
                return True
            except P4mplsError as error:
                if not str(error).startswith("UNIMPLEMENTED"):
                    raise
        if not self._may_keep:
            await self._replace(session, "it runs another pipeline")
            return False
        session.headers, session.objection = self._other, self._objection
        await self._outgrow(session, self.reconciler.wanted)
        if self._other:
            lacks = sorted({f"; it lacks {released.lack(c)}" for c in self._inherited.values()})
            self.note = f"{_KEPT}{''.join(lacks)}; {_RESTART} when convenient"
            log.warning("%s: %s", self._name, self.note)
        return False

    async def _read_other(self, session: Session) -> None:
        found, unwanted, self._inherited = Entries(), Entries(), Entries()
        async for key, call in session.scan():
            found[key] = call
            if self.reconciler.wanted.get(key) != call:
                unwanted[key] = call
            elif released.lack(call):
                self._inherited[key] = call
        self.reconciler.unwanted = unwanted
        self.on_read(found)
        self.reconciler.unwanted = {}

    async def _load(
        self, session: Session, action: "SetPipeline.Action.ValueType", has_one: bool = True
    ) -> None:
        """Save or set our pipeline, and speak to that from now on."""
        replication = []
        if self._target == "bmv2" and has_one:
            # It reads packets' headers by a saved pipeline, while the old one makes them. And it
            # takes no pipeline while another is saved.
            session.headers = None
            await self._commit_leftover(session)
            replication = await session.replication()
        await session.set_pipeline(action, self._pipeline)
        self._other, self.note, session.objection = None, "", None
        session.speak(codec := codec_for(self._pipeline))
        await session.renew_replication(replication)
        if action == SetPipeline.VERIFY_AND_COMMIT:
            session.headers = codec

    async def _commit(self, session: Session) -> None:
        session.headers = None
        await session.set_pipeline(SetPipeline.COMMIT)
        await asyncio.sleep(self._grace)  # For the old pipeline's last punts.
        session.headers = codec_for(self._pipeline)

    async def _commit_leftover(self, session: Session) -> bool:
        """Commit a pipeline that an earlier controller saved. Return whether there was one.

        Nothing else tells: reads and writes, and the cookie, are all the saved pipeline's.
        Stratum is left alone, since a second commit empties its tables.
        """
        if chip_of(self._target):
            return False
        try:
            await session.set_pipeline(SetPipeline.COMMIT)
        except (Disconnected, P4mplsError):  # Each kind of switch has its own code for "none".
            return False
        return True

    async def _outgrow(self, session: Session, keys: Iterable[Key]) -> None:
        """Replace the released pipeline if it cannot take the entries with these keys."""
        if self._rejection or (need := await self._need(keys)) is None:
            return
        try:
            await self._replace(session, need)
        except P4mplsError as error:
            self._rejection = str(error).partition("\n")[0]
            log.error("%s: %s%s", self._name, need, self._advice())

    async def _replace(self, session: Session, cause: str) -> None:
        # The built-in switch compiles it now, while the old pipeline is still served.
        if is_builtin(self._target):
            await session.set_pipeline(SetPipeline.VERIFY, self._pipeline)
        log.warning(
            "%s: %s; the pipeline is replaced, and packets are lost until its tables are written",
            self._name,
            cause,
        )
        self.is_read.clear()
        try:
            await self._load(session, SetPipeline.VERIFY_AND_COMMIT)
        except Exception:
            self.in_doubt.set()
            raise
        log.info("%s: pipeline set", self._name)

    async def _need(self, keys: Iterable[Key]) -> str | None:
        """The first thing that the wanted entries with these keys lack in the running pipeline."""
        for count, key in enumerate(list(keys) if self._other else (), 1):
            if (call := self.reconciler.wanted.get(key)) and (lack := self._lack(key, call)):
                return lack
            if count % KEYS_BETWEEN_BREAKS == 0:
                await asyncio.sleep(0)
        return None

    def _lack(self, key: Key, call: Call) -> str | None:
        if self._other is None or self._inherited.get(key) == call:
            return None
        lack = released.lack(call) or self._other.lack(key, call)
        return lack and f"the running pipeline lacks {lack}"

    def _objection(self, key: Key, call: Call) -> str | None:
        return (lack := self._lack(key, call)) and lack + self._advice()

    def _advice(self) -> str:
        if not self._rejection:
            return ""
        return f", and the switch does not take this release's ({self._rejection}); {_RESTART}"
