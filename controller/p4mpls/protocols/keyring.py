"""What the secured tunnels of all of one controller's switches share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from p4mpls.model.network import Tunnel
from p4mpls.protocols.esp.nonces import Nonces
from p4mpls.protocols.protection import Protection
from p4mpls.slowpath.ends import clear_protocols

if TYPE_CHECKING:
    from p4mpls.protocols.esp.esp import Direction


class Keyring:
    """Gives each secured tunnel its ESP or DTLS end, with the keys for it.

    `folder` is what the names of files are relative to.
    """

    def __init__(self, folder: Path = Path(), nonces: Nonces | None = None) -> None:
        self._folder, self._nonces = folder, nonces or Nonces()
        self._directions: WeakValueDictionary[object, Direction] = WeakValueDictionary()

    def protect(self, tunnel: Tunnel, mtu: Callable[[], int], eager: bool) -> Protection:
        """The libraries are imported here, since most networks need none of them."""
        ends = tunnel.local, tunnel.remote.network_address
        if tunnel.dtls:
            from p4mpls.protocols.dtls.dtls import DtlsEnd

            return DtlsEnd(tunnel.dtls, ends, self._folder, mtu, eager)
        from p4mpls.protocols.esp import esp

        assert tunnel.esp is not None
        if not tunnel.esp.is_automatic:
            return esp.ManualEsp(tunnel.esp, self._folder, self._nonces)
        (protocol,) = clear_protocols(tunnel)
        outward, inward = (
            self._directions.setdefault((protocol, way), esp.Direction(protocol))
            for way in (ends, ends[::-1])
        )
        return esp.AutomaticEsp(tunnel.esp, outward, inward)
