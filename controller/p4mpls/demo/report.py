"""What the demo prints, and whether all of it held."""

from p4mpls.trace.decode import layers

# The last part of a host's address in the two-site lab, by the tunnel that leads to it.
TUNNELS = {"mpls-udp": 1, "mpls-gre": 2, "mpls-ip": 3, "ipip": 4}
NAMES = {"mpls-udp": "udp", "mpls-gre": "gre", "mpls-ip": "ip", "ipip": "ipip"}


def host(site: int, kind: str, version: int) -> str:
    return f"10.{site}.0.{TUNNELS[kind]}" if version == 4 else f"2001:db8:{site}::{TUNNELS[kind]}"


class Report:
    """Prints the demo's steps, and remembers whether each check held."""

    def __init__(self) -> None:
        self.passed = self.failed = 0

    def heading(self, text: str) -> None:
        print(f"\n{text}", flush=True)

    def show(self, text: str) -> None:
        for line in text.strip("\n").splitlines():
            print(f"        {line}", flush=True)

    def show_frame(self, frame: bytes) -> list[str]:
        """Return the names of its layers."""
        self.show("\n".join(f"{name:9}{facts}" for name, facts in layers(frame)))
        return [name for name, _ in layers(frame)]

    def check(self, held: bool, text: str) -> None:
        self.passed += held
        self.failed += not held
        print(f"  {'ok  ' if held else 'FAIL'}  {text}", flush=True)

    def finish(self) -> int:
        print(f"\n{self.passed} checks held, {self.failed} did not", flush=True)
        return int(self.failed > 0)
