"""What comes of a punt: packets to send and entries to write, or a drop."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.p4runtime.tables import Entries, Key


@dataclass(slots=True)
class Effects:
    """What the slow path wants done: entries to write, and packets to send.

    The tables change first, and then the packets are sent.
    """

    packets: list[PacketOut] = field(default_factory=list)
    put: Entries = field(default_factory=dict)
    remove: list[Key] = field(default_factory=list)
    # For the log, each with its level.
    news: list[tuple[int, str]] = field(default_factory=list)
    # Learned entries that must be gone before the configured ones that need their room come.
    evicted: list[Key] = field(default_factory=list)

    def change(self, put: Entries, remove: Iterable[Key] = ()) -> None:
        """This outweighs the changes before it."""
        for key in remove:
            self.put.pop(key, None)
            self.remove.append(key)
        self.put |= put


class Drop(Exception):
    """The packet goes no further, and is counted under `reason`."""

    def __init__(self, reason: str | Reason) -> None:
        self.reason = reason.text if isinstance(reason, Reason) else reason
