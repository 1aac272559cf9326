"""Bids for a switch until this controller is its primary."""

import time
from collections.abc import Callable

from p4mpls.p4runtime.session import Session


class Election:
    """This controller's bid to be one switch's primary.

    With no `fixed` election id, the controller that started last leads.
    """

    def __init__(self, fixed: int | None) -> None:
        self._is_fixed = fixed is not None
        self._id = fixed or time.time_ns()

    async def win(self, session: Session, on_standby: Callable[[], None]) -> None:
        await session.bid(self._id)
        while True:
            won, to_beat = await session.election()
            if won:
                return
            if to_beat is not None and not self._is_fixed:
                self._id = await self._above(max(to_beat, self._id))
                await session.bid(self._id)
            else:
                on_standby()

    async def _above(self, to_beat: int) -> int:
        """The next bid, for a switch that has seen this one and has no primary."""
        return to_beat + 1
