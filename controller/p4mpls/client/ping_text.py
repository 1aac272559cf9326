"""The results of a ping or a traceroute, in the form that hosts and routers print them."""

from collections.abc import Iterator, Sequence
from statistics import fmean, pstdev
from typing import Any

Row = dict[str, Any]

_NULLS = {0: "explicit-null", 2: "ipv6-explicit-null", 3: "implicit-null"}


def _stack(labels: Sequence[int]) -> str:
    return "/".join(_NULLS.get(each, str(each)) for each in labels) or "none"


def _named(address: str, switch: str | None) -> str:
    return f"{switch} ({address})" if switch else address


def _target(result: Row) -> str:
    if result["to"] is None:
        return f"tunnel {result['tunnel']}" if "tunnel" in result else _stack(result["labels"])
    where = "" if result["vrf"] == "default" else f" in VRF {result['vrf']}"
    return f"{result['to']}{where}"


def _course(result: Row) -> str:
    text = f"{_target(result)} from {_named(result['source'], result['switch'])}"
    if result["protocol"] == "icmp":
        return text
    text += f", {result['fec']} FEC, labels {_stack(result['labels'])}"
    if "tunnel" not in result:
        return f"{text}, via {result['via'] or result['interface']}"
    return f"{text}, tunnel {result['tunnel']}" if result["to"] else text


def ping_heading(result: Row) -> str:
    title = "PING" if result["protocol"] == "icmp" else "LSP PING"
    return f"{title} {_course(result)}: {result['size']} bytes"


def ping_line(number: int, reply: Row | None) -> str:
    if reply is None:
        return f"Request timeout for seq={number}"
    who, time = _named(reply["from"], reply["switch"]), f"time={reply['ms']:.2f} ms"
    if "subcode" in reply:
        code = f"code={reply['code']} ({reply['text']})"
        return f"{reply['size']} bytes from {who}: seq={number} {code} {time}"
    if reply["ok"]:
        return f"{reply['size']} bytes from {who}: seq={number} ttl={reply['ttl']} {time}"
    mtu = f" (mtu = {reply['mtu']})" if "mtu" in reply else ""
    return f"From {who}: seq={number} {reply['text']}{mtu}"


def ping_summary(result: Row, replies: Sequence[Row | None]) -> Iterator[str]:
    times = [each["ms"] for each in replies if each and each["ok"]]
    errors, loss = sum(map(bool, replies)) - len(times), 100 - 100 * len(times) / len(replies)
    yield f"--- {_target(result)} ping statistics ---"
    counts = f"{len(replies)} packets transmitted, {len(times)} received"
    yield f"{counts}{f', +{errors} errors' * bool(errors)}, {loss:.4g}% packet loss"
    if times:
        figures = min(times), fmean(times), max(times), pstdev(times)
        yield f"rtt min/avg/max/mdev = {'/'.join(f'{each:.2f}' for each in figures)} ms"


def mtu_lines(result: Row) -> Iterator[str]:
    yield f"MTU of {_course(result)}"
    for trial in result["trials"]:
        yield f"{trial['size']:6} bytes: {'passed' if trial['passed'] else 'lost'}"
    if (mtu := result["mtu"]) is None:
        yield "No answer, not even to the smallest probe."
        return
    yield f"The largest IP packet that arrives has {mtu} bytes."
    if "path_mtu" in result:
        yield f"The tunnel's MTU is {result['tunnel_mtu']}, and its path MTU {result['path_mtu']}."
    if mtu < result["mtu_in_use"]:
        text = f"{result['switch']} sends packets of up to {result['mtu_in_use']} bytes this way."
        yield text + " Set probe_mtu or mtu on the tunnel." * ("tunnel" in result)


def traceroute_lines(result: Row) -> Iterator[str]:
    is_mpls = result["protocol"] == "mpls"
    yield f"{'LSP ' * is_mpls}traceroute to {_course(result)}"
    if is_mpls:
        own = _named(result["source"], result["switch"])
        yield f"   0  {own}{_downstream(result['downstream'])}"
    for hop in result["hops"]:
        yield (_lsp_hop if is_mpls else _ip_hop)(hop["ttl"], hop["replies"])
    if fault := result["fault"]:
        yield f"{fault[0].upper()}{fault[1:]}."


def _downstream(mappings: Sequence[Row]) -> str:
    return "".join(
        f"  [Labels: {_stack(each['labels'])} MTU {each['mtu']}"
        f" to {_named(each['address'], each['switch'])}]"
        for each in mappings
    )


def _lsp_hop(ttl: int, replies: Sequence[Row | None]) -> str:
    """Its mark is that of its worst answer."""
    if not (answers := [each for each in replies if each]):
        return f". {ttl:2}  {' '.join('*' * len(replies))}"
    shown = min(answers, key=lambda each: each["mark"] in "!L")
    times = "  ".join(f"{each['ms']:.2f} ms" if each else "*" for each in replies)
    who, onward = _named(shown["from"], shown["switch"]), _downstream(shown["downstream"])
    return f"{shown['mark']} {ttl:2}  {who}  {times}  {shown['text']}{onward}"


def _ip_hop(ttl: int, replies: Sequence[Row | None]) -> str:
    line, last = f"{ttl:2}", None
    for reply in replies:
        if reply is None:
            line += "  *"
            continue
        if reply["from"] != last:
            line, last = f"{line}  {_named(reply['from'], reply['switch'])}", reply["from"]
            if labels := reply.get("labels"):
                line += f" [MPLS: Label{'s' * (len(labels) > 1)} {_stack(labels)}]"
        line += f"  {reply['ms']:.2f} ms" + f" {reply['mark']}" * (len(reply["mark"]) > 1)
    return line
