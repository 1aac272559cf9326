"""A network namespace whose only way out is one device, which this process reads and writes."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Mapping, Set
from contextlib import suppress

from p4mpls.errors import P4mplsError
from p4mpls.system import unshared
from p4mpls.system.netlink import Address, Netlink

# Every IPv6 path takes this, and IPv4 routers may fragment. So no path MTU need be discovered.
MTU = 1280

_DEVICE, _FAR_END = "host", "switch"
_MAC, _FAR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
_HEADERS = {4: _MAC + _FAR_MAC + b"\x08\x00", 6: _MAC + _FAR_MAC + b"\x86\xdd"}
_TUNSETIFF, _TAP_WITHOUT_INFO = 0x400454CA, 0x1002
_SIOCETHTOOL, _SET_TX_CHECKSUM = 0x8946, 0x17
_EVERY_PROTOCOL = 3
# A peer may send more than it was offered, and a veth would drop that.
_FAR_MTU = 65535
_libc = ctypes.CDLL(None, use_errno=True)


class Tap:
    """A tap device in a namespace of its own. The kernel removes both with their last user.

    Without root, the namespace belongs to a user namespace of its own. Where /dev/net/tun may not
    be opened, the device is one end of a veth pair, and a packet socket reads the other.
    """

    def __init__(self) -> None:
        self._held = _new_namespace()
        self._sockets = [socket.socket(fileno=self._held.pop(k)) for k in ("netlink", "packets")]
        self._netlink = Netlink(self._sockets[0])
        self._addresses: set[Address] = set()
        self._routes: dict[Address, Address] = {}
        try:
            self.descriptor = self._add_tap() if "tap" in self._held else self._add_veth()
            self._index = self._netlink.bring_up(_DEVICE, _MAC, MTU)
        except OSError as error:
            self.close()
            raise P4mplsError(f"cannot make a device in a network namespace: {error}") from None
        os.set_blocking(self.descriptor, False)

    def enter(self) -> None:
        """Move into the namespace. This is for a child process, between its fork and its exec."""
        for kind in ("user", "net"):
            if kind in self._held and _libc.setns(self._held[kind], 0):
                raise OSError(ctypes.get_errno(), "cannot enter the namespace")

    def configure(self, addresses: Set[Address], routes: Mapping[Address, Address]) -> None:
        """Have these addresses, and reach only these hosts, each from the address given for it.

        What stays the same is not touched, so its connections last. Raises OSError.
        """
        for address in addresses - self._addresses:
            self._netlink.set_address(self._index, address, True)
            self._addresses.add(address)
        for host in self._routes.keys() - routes:
            self._netlink.set_route(self._index, host, None)
            del self._routes[host]
        for host, source in routes.items() - self._routes.items():
            self._netlink.set_route(self._index, host, source)
            self._routes[host] = source
        for address in self._addresses - addresses:
            self._netlink.set_address(self._index, address, False)
            self._addresses.remove(address)

    def write(self, packet: bytes) -> None:
        """Hand an IP packet to the namespace's kernel. It is lost if that has no room."""
        with suppress(OSError):
            os.write(self.descriptor, _HEADERS[packet[0] >> 4] + packet)

    def read(self, most: int) -> list[bytes]:
        """Up to `most` of the packets that wait to leave the namespace."""
        found: list[bytes] = []
        with suppress(BlockingIOError):
            while len(found) < most:
                found.append(os.read(self.descriptor, 2 * MTU)[14:])
        return found

    def close(self) -> None:
        for each in self._sockets:
            each.close()
        while self._held:
            os.close(self._held.popitem()[1])

    def _add_tap(self) -> int:
        request = struct.pack("16sH22x", _DEVICE.encode(), _TAP_WITHOUT_INFO)
        fcntl.ioctl(self._held["tap"], _TUNSETIFF, request)
        return self._held["tap"]

    def _add_veth(self) -> int:
        packets = self._sockets[1]
        self._netlink.add_veth(_DEVICE, _FAR_END)
        self._netlink.bring_up(_FAR_END, _FAR_MAC, _FAR_MTU)
        # Or the kernel would leave checksums and segments for a card to finish.
        command = ctypes.create_string_buffer(struct.pack("II", _SET_TX_CHECKSUM, 0))
        request = struct.pack("16sP16x", _DEVICE.encode(), ctypes.addressof(command))
        fcntl.ioctl(packets, _SIOCETHTOOL, request)
        packets.bind((_FAR_END, _EVERY_PROTOCOL))
        return packets.fileno()


def _new_namespace() -> dict[str, int]:
    """Its descriptors, by the names that `unshared` gives them."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        done = subprocess.run(
            [sys.executable, "-I", "-S", unshared.__file__, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip()[-200:]
            raise P4mplsError(
                f"cannot make a network namespace ({cause}). That needs root, or a kernel that "
                "lets this user make user namespaces, as `unshare --user --net true` shows"
            )
        names, descriptors, _, _ = socket.recv_fds(ours, 100, 5)
    for each in descriptors:
        os.set_inheritable(each, False)
    return dict(zip(names.decode().split(), descriptors, strict=True))
