"""What the checks do on a Linux machine, and ask of it."""

import re
import shlex
import time
from collections.abc import Callable
from pathlib import Path

from shell import Failure, Shell

PINGS = 3
FILE_BYTES = 100_000
TCP_PORT = 5001
TCP_SECONDS = 15
_PING_SECONDS = 3
_PATIENCE_SECONDS = 25


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def eventually(
    holds: Callable[[], bool], otherwise: Callable[[], str], seconds: float = _PATIENCE_SECONDS
) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        require(time.monotonic() < deadline, otherwise())
        time.sleep(0.1)


def batch(machine: Shell, lines: list[str]) -> None:
    """Many commands of `ip` for the price of one. All are tried, even if one fails."""
    machine.run(f"printf '%s\\n' {shlex.join(lines)} | ip -force -batch -")


def _ping(address: str, size: int, count: int, *, df: bool) -> str:
    payload = size - 8 - (40 if ":" in address else 20)
    options = f"-c {count} -s {payload} -M {'do' if df else 'dont'} -W {_PING_SECONDS}"
    # All at once, for ping waits only a moment for what it sent after its first answer came.
    return f"ping -n -l {count} {options} {address}"


def ping(machine: Shell, address: str, size: int = 100, *, df: bool = True) -> None:
    """Every one of some packets of `size` bytes, headers included, is answered intact."""
    command = _ping(address, size, PINGS, df=df)
    output = machine.run(command)
    whole = f" {PINGS} received, 0% packet loss" in output
    damaged = re.search(r"wrong data|truncated|BAD CHECKSUM", output)
    require(whole and not damaged, f"{machine.name}: {command}\n{output}")


def ping_too_big(machine: Shell, address: str, size: int, teller: str) -> None:
    """A packet of `size` bytes is refused with ICMP, by the address `teller`."""
    command = _ping(address, size, 1, df=True)
    output = machine.attempt(command)[1]
    told = re.search(rf"From {re.escape(teller)} .*(Frag needed|Packet too big)", output)
    require(bool(told), f"{machine.name}: {command}: no ICMP error from {teller}\n{output}")


def ping_once(machine: Shell, address: str, size: int) -> None:
    """Send a packet that may be lost."""
    machine.attempt(_ping(address, size, 1, df=True))


def serve_file(machine: Shell, place: Path) -> None:
    """Send the same random bytes to whoever connects."""
    machine.run(
        f"busybox head -c {FILE_BYTES} /dev/urandom >{place}",
        f"served=$(busybox sha256sum <{place})",
        f'"$BUSYBOX" nc -ll -p {TCP_PORT} -e "$BUSYBOX" cat {place} >/dev/null 2>&1 & true',
    )


def transfer(sender: Shell, address: str, receiver: Shell) -> None:
    """`receiver` fetches the file of `sender`, at `address`, over TCP."""
    fetch = f'busybox timeout {TCP_SECONDS} "$BUSYBOX" nc {address} {TCP_PORT}'
    got, sent = receiver.run(f"{fetch} | busybox sha256sum"), sender.run('echo "$served"')
    require(
        got == sent,
        f"TCP from the {sender.name} to the {receiver.name} did not bring the whole file"
        f" in {TCP_SECONDS} s\nsent: {sent}\nreceived: {got}",
    )


def ip_counter(machine: Shell, version: int, name: str) -> int:
    """One of the kernel's IP statistics, such as ReasmOKs."""
    if version == 6:
        return int(machine.run(f"busybox grep -w Ip6{name} /proc/net/snmp6").split()[1])
    names, values = machine.run("busybox grep ^Ip: /proc/net/snmp").splitlines()
    return int(values.split()[names.split().index(name)])


def learned_mtu(machine: Shell, address: str) -> int | None:
    found = re.search(r"\bmtu ([0-9]+)", machine.run(f"ip route get {address}"))
    return int(found[1]) if found else None


def require_mtu(machine: Shell, address: str, expected: int | None) -> None:
    mtu = learned_mtu(machine, address)
    require(mtu == expected, f"the {machine.name}'s path MTU to {address} is {mtu}, not {expected}")


def forget_mtu(machine: Shell, address: str) -> None:
    machine.run(f"ip -{6 if ':' in address else 4} route flush cache")
