"""The rules for secured tunnels (RFC 4023 8.1, RFC 7510 6)."""

from collections.abc import Mapping

from p4mpls.model.checking import Checking, Faults
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import Switch, Tunnel
from p4mpls.model.peers import Peers
from p4mpls.model.quoting import quoted
from p4mpls.model.security import Esp, ManualKey

_TYPES = {"esp": ("mpls-ip", "mpls-gre", "gre"), "dtls": ("mpls-udp",)}


def security_faults(check: Checking) -> Faults:
    tunnels = check.switch.tunnels
    if not (secured := {name: tunnel for name, tunnel in tunnels.items() if tunnel.security}):
        return
    selectors: dict[object, list[str]] = {}
    for name, tunnel in tunnels.items():
        selectors.setdefault((tunnel.carrier, tunnel.local, tunnel.remote), []).append(name)
    users: dict[object, str] = {}
    for name, tunnel in secured.items():
        at = ("tunnels", name)
        yield from _kind(at, tunnel)
        for other in selectors[tunnel.carrier, tunnel.local, tunnel.remote]:
            if tunnels[other].key != tunnel.key:
                cause = f"{other!r} has the same type, local and remote"
                yield Fault(at, f"{cause}, and a secured tunnel needs its own (RFC 4023 8.1)")
        if tunnel.esp:
            yield from _keys((*at, "esp"), name, tunnel, tunnel.esp, users)
    if not check.left_out:
        yield from _open_labels(check.switch, next(iter(secured)))


def _kind(at: KeyPath, tunnel: Tunnel) -> Faults:
    for key, types in _TYPES.items():
        if getattr(tunnel, key) is None:
            continue
        if tunnel.type not in types:
            names = " and ".join(", ".join(types).rsplit(", ", 1))
            yield Fault((*at, key), f"{key!r} is for {names}, not {tunnel.type}")
        elif tunnel.has_group or tunnel.destination is None:
            yield Fault((*at, key), f"{key!r} needs one unicast address at each end")


def _keys(at: KeyPath, name: str, tunnel: Tunnel, esp: Esp, users: dict[object, str]) -> Faults:
    if esp.is_automatic:
        return
    if not (esp.send and esp.receive):
        yield Fault(
            at, "'send' and 'receive' go together: give both, or neither for automatic keys"
        )
    if esp.rekey != Esp().rekey:
        yield Fault((*at, "rekey"), f"{esp.rekey} is for automatic keys, and these are set by hand")
    places: dict[KeyPath, ManualKey] = {(*at, "send"): esp.send} if esp.send else {}
    places |= {(*at, "receive", index): key for index, key in enumerate(esp.receive)}
    for where, key in places.items():
        if bool(key.file) == bool(key.env):
            yield Fault(where, "a key needs either file or env, and not both")
        elif (source := (key.file, key.env)) in users:
            cause = f"{quoted(key.file or key.env)} is also a key of {users[source]!r}"
            yield Fault(where, f"{cause}; each direction of each tunnel needs its own")
        users[key.file, key.env] = name
        if key is not esp.send:
            if (spi := (tunnel.local, key.spi)) in users:
                yield Fault((*where, "spi"), f"{users[spi]!r} also receives SPI {key.spi} there")
            users[spi] = name


def _open_labels(switch: Switch, name: str) -> Faults:
    clear = [n for n, t in switch.tunnels.items() if t.type != "ipip" and not t.security]
    clear += (title for title, interface in switch.interfaces.items() if interface.mpls)
    if clear and switch.labels and not any(entry.secured for _, _, entry in switch.all_labels()):
        cause = f"no label has secured: true, so this tunnel's labels may also come by {clear[0]!r}"
        yield Fault(("tunnels", name), f"{cause}, in clear text (RFC 4023 8.1)", warning=True)


def far_end_faults(switches: Mapping[str, Switch], peers: Peers) -> Faults:
    """Where the file has both ends, they must agree."""
    for name, switch in switches.items():
        for title, tunnel in switch.tunnels.items():
            if tunnel.security and tunnel.destination and not tunnel.has_group:
                end = peers.far_end(tunnel)
                if cause := _disagreement(tunnel, end and switches[end[0]].tunnels[end[1]]):
                    where = f", {end[1]!r} on {end[0]}," if end else ""
                    at = ("switches", name, "tunnels", title, "esp" if tunnel.esp else "dtls")
                    yield Fault(at, f"the far end{where} {cause}")


def _disagreement(tunnel: Tunnel, far: Tunnel | None) -> str | None:
    esp, dtls = tunnel.esp, tunnel.dtls
    if far is None:
        is_needed = esp and esp.is_automatic
        return "is not in this network, as automatic keys need; give keys" if is_needed else None
    if esp and far.esp:
        if esp.cipher != far.esp.cipher:
            return f"has {far.esp.cipher}, and this has {esp.cipher}"
        if esp.is_automatic != far.esp.is_automatic:
            return "has keys of the other kind: both are automatic, or neither"
        if esp.send and far.esp.receive and all(k.spi != esp.send.spi for k in far.esp.receive):
            return f"does not receive SPI {esp.send.spi}"
        return None
    if dtls and far.dtls:
        return f"is a {dtls.role} too" if dtls.role == far.dtls.role != "either" else None
    return "is not secured in the same way"
