"""Other people's BGP routers, BIRD 2 and FRR, as processes of a test. Neither needs root.

Each takes a configuration as text, offers routes, and says which it has heard.
"""

import json
import re
import shutil
import socket
import subprocess
from ipaddress import ip_network
from pathlib import Path
from typing import NamedTuple

import pytest

from p4mpls.system.processes import die_with_parent
from support import wait_for

BGPD = Path("/usr/lib/frr/bgpd")
needs_gobgpd = pytest.mark.skipif(not shutil.which("gobgpd"), reason="needs Debian's gobgpd")
needs_peers = pytest.mark.skipif(
    not (shutil.which("gobgpd") and shutil.which("bird") and BGPD.exists()),
    reason="needs Debian's gobgpd, bird2 and frr",
)


class Offer(NamedTuple):
    """A route to announce. With an `rd` it is a VPN route, and else it is unicast."""

    prefix: str
    next_hop: str = "10.255.0.2"
    label: int | None = 200
    rd: str | None = "65000:2"
    targets: tuple = ("65000:100",)
    preference: int | None = None
    # Tunnel types, as encapsulation communities. Only BIRD can set them.
    encapsulations: tuple = ()

    @property
    def version(self):
        return ip_network(self.prefix).version


class Heard(NamedTuple):
    next_hop: str
    label: int | None
    targets: tuple
    encapsulations: tuple
    as_path: tuple


def free_port(address="127.0.0.1"):
    with socket.create_server((address, 0)) as held:
        return held.getsockname()[1]


class _Daemon:
    """`prefix` is a command that runs it elsewhere, as in a namespace."""

    def __init__(self, folder, config, prefix=()):
        self.folder, self.config, self._prefix, self.process = folder, config, prefix, None
        self.offers = []
        folder.mkdir(exist_ok=True)

    def _spawn(self, *command):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*self._prefix, *map(str, command)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                preexec_fn=die_with_parent,
            )

    def _answers(self, path):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(path)) == 0

    def kill(self):
        """Without a word to its peers."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Bird(_Daemon):
    """Offers go into the tables `vpntab4`, `vpntab6`, `master4` and `master6`.

    Where the configuration says `export all;`, they are sent with the attributes that they name.
    """

    def start(self, *options):
        self._write()
        self._spawn("bird", "-f", "-c", self.folder / "conf", "-s", self.folder / "ctl", *options)
        wait_for(lambda: self._answers(self.folder / "ctl"), "BIRD to start")
        return self

    def ask(self, command):
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.folder / "ctl"))
            lines, said = control.makefile(), []
            lines.readline()
            control.sendall(f"{command}\n".encode())
            for line in lines:
                said.append(re.sub(r"^(\d{4}[ -]| )", "", line))
                if re.match(r"\d{4} ", line):
                    assert line[0] in "01" or "not found" in line, (command, line)
                    return "".join(said)

    def offer(self, *offers):
        """These, and no others."""
        self.offers = list(offers)
        self._write()
        self.ask("configure")

    def heard(self, family, source=None):
        """By RD, if any, and prefix. `source` is the name of a protocol."""
        table = f"vpntab{family[-1]}" if "vpn" in family else f"master{family[3]}"
        which = f"protocol {source}" if source else "where source = RTS_BGP"
        found = {}
        for block in re.split(
            r"\n(?=[0-9a-f:])", self.ask(f"show route table {table} {which} all")
        ):
            if hop := re.search(r"BGP.next_hop: (\S+)", block):
                label = re.search(r"BGP.mpls_label_stack: (\d+)", block)
                targets = re.findall(r"\(rt, ([\d.]+), (\d+)\)", block)
                kinds = re.findall(r"\(generic, 0x30c0000, (0x\w+)\)", block)
                assert "large_community" not in block, block
                found[re.match(r"(\S+:\d+ )?\S+/\d+", block)[0]] = Heard(
                    hop[1],
                    label and int(label[1]),
                    tuple(map(":".join, targets)),
                    tuple(int(each, 16) for each in kinds),
                    tuple(map(int, re.findall(r"\d+", re.search("BGP.as_path:(.*)", block)[1]))),
                )
        return found

    def _write(self):
        tables = {"vpn4": "vpntab4", "vpn6": "vpntab6", "ipv4": "master4", "ipv6": "master6"}
        routes = {kind: [] for kind in tables if kind[:3] == "ipv" or tables[kind] in self.config}
        for each in self.offers:
            sets = [f"bgp_ext_community.add((rt, {t.replace(':', ', ')}));" for t in each.targets]
            sets = sets if each.rd else []
            sets += (
                f"bgp_ext_community.add((generic, 0x30c0000, {n}));" for n in each.encapsulations
            )
            sets += [f"bgp_local_pref = {each.preference};"] * (each.preference is not None)
            way = f"via {each.next_hop} %'lo' onlink" if each.next_hop else "blackhole"
            way += f" mpls {each.label}" * (each.label is not None)
            routes[f"{'vpn' if each.rd else 'ipv'}{each.version}"].append(
                f"route {each.rd or ''} {each.prefix} {way} {{ {' '.join(sets)} }};\n"
            )
        statics = (
            f"protocol static own_{kind} {{ {kind} {{ table {tables[kind]}; }}; {''.join(it)} }}"
            for kind, it in routes.items()
        )
        (self.folder / "conf").write_text(f"log stderr all;\n{self.config}\n{''.join(statics)}")


class Frr(_Daemon):
    """FRR's bgpd by itself, with no zebra. It listens on `address` and `port`."""

    def __init__(self, folder, config, address, port=179, prefix=()):
        super().__init__(folder, config, prefix)
        self._place, self._maps = ("-l", address, "-p", port), 0

    def start(self):
        (self.folder / "conf").write_text(f"log stdout\n{self.config}")
        files = "-f", self.folder / "conf", "-i", self.folder / "pid", "--vty_socket", self.folder
        self._spawn(BGPD, "-Z", "-S", "-P", 0, *self._place, *files)
        wait_for(lambda: self._answers(self.folder / "bgpd.vty"), "FRR to start")
        offers, self.offers = self.offers, []
        self.offer(*offers)
        return self

    def ask(self, *commands):
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.folder / "bgpd.vty"))
            for command in ("enable", *commands):
                control.sendall(f"{command}\0".encode())
                said = b""
                while said[-4:-1] != b"\0\0\0":
                    said += (more := control.recv(1 << 16))
                    assert more, "FRR has ended"
                assert said[-1] == 0, (command, said)
        return said[:-4].decode()

    def configure(self, *lines):
        """In `router bgp`."""
        self.ask("configure terminal", re.search(r"router bgp \d+", self.config)[0], *lines)

    def offer(self, *offers):
        """These, and no others."""
        for each in self.offers:
            if each not in offers:
                self.configure(self._family(each), f"no {self._network(each)}")
        for each in offers:
            if each not in self.offers:
                self._maps += 1
                sets = [f"set local-preference {each.preference}"] * (each.preference is not None)
                if each.rd:
                    hop = f"::ffff:{each.next_hop}" if each.version == 6 else each.next_hop
                    sets.append(f"set ipv{each.version} vpn next-hop {hop}")
                    sets.append(f"set extcommunity rt {' '.join(each.targets)}")
                elif each.next_hop:
                    key = "ip next-hop" if each.version == 4 else "ipv6 next-hop global"
                    sets.append(f"set {key} {each.next_hop}")
                self.ask("configure terminal", f"route-map m{self._maps} permit 1", *sets)
                self.configure(self._family(each), f"{self._network(each)} route-map m{self._maps}")
        self.offers = list(offers)

    def heard(self, family, source=None):
        """By RD, if any, and prefix. FRR's lists leave much out, so it is asked for each route."""
        kind = f"ipv{family[-1]} vpn" if "vpn" in family else f"{family[:4]} unicast"
        routes = json.loads(self.ask(f"show bgp {kind} json").strip() or "{}").get("routes", {})
        tables = routes.get("routeDistinguishers", {}) if "vpn" in family else {"": routes}
        found = {}
        for rd, prefix in [(rd, prefix) for rd, table in tables.items() for prefix in table]:
            text = self.ask(f"show bgp {kind} {f'rd {rd} ' * bool(rd)}{prefix} json")
            detail = json.loads(text)
            for path in detail.get(rd, detail).get("paths", ()):
                if path.get("peer", {}).get("peerId") not in ("0.0.0.0", "::"):
                    assert "largeCommunity" not in path, path
                    extended = path.get("extendedCommunity", {}).get("string", "")
                    found[f"{rd} {prefix}".strip()] = Heard(
                        _unmapped(path["nexthops"][0]["ip"]),
                        path.get("remoteLabel"),
                        tuple(re.findall(r"RT:(\S+)", extended)),
                        tuple(map(int, re.findall(r"ET:(\d+)", extended))),
                        tuple(n for each in path["aspath"]["segments"] for n in each["list"]),
                    )
        return found

    def _family(self, offer):
        return f"address-family ipv{offer.version} {'vpn' if offer.rd else 'unicast'}"

    def _network(self, offer):
        return f"network {offer.prefix}" + f" rd {offer.rd} label {offer.label}" * bool(offer.rd)


def _unmapped(text):
    address = ip_network(text)[0]
    return str(getattr(address, "ipv4_mapped", None) or address)
