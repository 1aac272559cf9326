"""What the secured tunnels of all of one controller's switches share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from p4mpls.model.network import Tunnel
from p4mpls.model.security import Esp
from p4mpls.model.values import Address
from p4mpls.protocols.esp.nonces import Nonces
from p4mpls.protocols.protection import Protection
from p4mpls.slowpath.ends import clear_protocols

if TYPE_CHECKING:
    from p4mpls.protocols.esp.esp import Direction

# What automatic keys go by: the protocol that they secure, its source and its destination.
Way = tuple[int, Address, Address]


class Keyring:
    """Gives each secured tunnel its ESP or DTLS end, with the keys for it.

    `folder` is what the names of files are relative to.
    """

    def __init__(self, folder: Path = Path(), nonces: Nonces | None = None) -> None:
        self.folder, self.nonces = folder, nonces or Nonces()
        self.directions: WeakValueDictionary[Way, Direction] = WeakValueDictionary()

    def protect(self, tunnel: Tunnel, mtu: Callable[[], int], eager: bool) -> Protection:
        """The libraries are imported here, since most networks need none of them."""
        if tunnel.dtls:
            from p4mpls.protocols.dtls.dtls import DtlsEnd

            ends = tunnel.local, tunnel.remote.network_address
            return DtlsEnd(tunnel.dtls, ends, self.folder, mtu, eager)
        from p4mpls.protocols.esp import esp

        assert tunnel.esp is not None
        if not tunnel.esp.is_automatic:
            return self._manual(tunnel.esp)
        return esp.AutomaticEsp(tunnel.esp, *map(self.direction, ways_of(tunnel)))

    def direction(self, way: Way) -> "Direction":
        """It lasts for as long as either end holds it."""
        from p4mpls.protocols.esp.esp import Direction

        return self.directions.setdefault(way, Direction(way[0]))

    def _manual(self, config: Esp) -> Protection:
        from p4mpls.protocols.esp.esp import ManualEsp

        return ManualEsp(config, self.folder, self.nonces)


def ways_of(tunnel: Tunnel) -> tuple[Way, Way]:
    """Outward, and inward."""
    (protocol,), remote = clear_protocols(tunnel), tunnel.remote.network_address
    return (protocol, tunnel.local, remote), (protocol, remote, tunnel.local)
