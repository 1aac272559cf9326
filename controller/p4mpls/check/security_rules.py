"""The rules for secured tunnels (RFC 4023 8.1, RFC 7510 6)."""

from p4mpls.check.checking import Checking, Faults, label_path
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelEntry, Tunnel
from p4mpls.model.quoting import quoted
from p4mpls.model.security import Esp, ManualKey
from p4mpls.rib.network import Ribs
from p4mpls.rib.rib import Rib

_TYPES = {"esp": ("mpls-ip", "mpls-gre", "gre"), "dtls": ("mpls-udp",)}


def security_faults(check: Checking) -> Faults:
    rib = check.routing
    yield from _bindings(check)
    near = (rib.tunnels_between(each.local, each.remote) for each in check.tunnels.values())
    if not any(tunnel.security for twins in near for tunnel in twins.values()):
        return
    secured = {name: tunnel for name, tunnel in check.switch.tunnels.items() if tunnel.security}
    users: dict[object, str] = {}
    for name, tunnel in secured.items():
        at = ("tunnels", name)
        yield from _kind(at, tunnel)
        for other, twin in rib.tunnels_between(tunnel.local, tunnel.remote).items():
            is_alike = (twin.carrier, twin.underlay) == (tunnel.carrier, tunnel.underlay)
            if is_alike and twin.key != tunnel.key:
                cause = f"{other!r} has the same type, local and remote"
                yield Fault(at, f"{cause}, and a secured tunnel needs its own (RFC 4023 8.1)")
            elif not is_alike and twin.carrier == tunnel.carrier and _share_keys(tunnel, twin):
                cause = f"{other!r} has the same ends in the VRF {twin.underlay!r}, and automatic"
                cause += " keys go by those; give one of the two other addresses, or keys"
                yield Fault((*at, "esp"), cause)
        if tunnel.esp:
            yield from _keys((*at, "esp"), name, tunnel, tunnel.esp, users)
    if not check.left_out:
        yield from _open_labels(rib, next(iter(secured)))


def _bindings(check: Checking) -> Faults:
    """The tunnels in a label's `from` are secured ones, and must stay so."""
    rib, delta = check.routing, check.delta
    is_affected = any(old and old.security for old in delta.tunnels.values())
    for paths in rib.users if is_affected else delta.path_lists:
        entry = paths.sample
        if not isinstance(entry, LabelEntry) or entry.senders is None:
            continue
        for slot in rib.users[paths]:
            at = (*label_path(slot), "from")
            if not entry.secured:
                yield Fault(at, "'from' is for a label with secured: true")
            for name in entry.senders:
                yield from check.named(at, "tunnel", name)
                if (tunnel := check.switch.tunnels.get(name)) and not tunnel.security:
                    yield Fault(at, f"the tunnel {name!r} has neither esp nor dtls")


def _share_keys(*tunnels: Tunnel) -> bool:
    return all(tunnel.esp and tunnel.esp.is_automatic for tunnel in tunnels)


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
            if (spi := (tunnel.underlay, tunnel.local, key.spi)) in users:
                yield Fault((*where, "spi"), f"{users[spi]!r} also receives SPI {key.spi} there")
            users[spi] = name


def _open_labels(rib: Rib, name: str) -> Faults:
    switch, labels = rib.switch, [each.sample for each in rib.users if not each.is_route]
    clear = [n for n, t in switch.tunnels.items() if t.type != "ipip" and not t.security]
    clear += (title for title, interface in switch.interfaces.items() if interface.mpls)
    if clear and labels and not any(getattr(entry, "secured", False) for entry in labels):
        cause = f"no label has secured: true, so this tunnel's labels may also come by {clear[0]!r}"
        yield Fault(("tunnels", name), f"{cause}, in clear text (RFC 4023 8.1)", warning=True)


def far_end_fault(at: KeyPath, tunnel: Tunnel, ribs: Ribs) -> Fault | None:
    """Where the network has both ends of a secured tunnel, they must agree."""
    if tunnel.security and tunnel.destination and not tunnel.has_group:
        end = ribs.far_end(tunnel)
        if cause := _disagreement(tunnel, end and ribs.switches[end[0]].switch.tunnels[end[1]]):
            where = f", {end[1]!r} on {end[0]}," if end else ""
            return Fault((*at, "esp" if tunnel.esp else "dtls"), f"the far end{where} {cause}")
    return None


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
