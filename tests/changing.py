"""Random changes of every kind, drawn from so few names and addresses that they often collide."""

from p4mpls.service.paths import locate

SWITCHES = {"a": 1, "b": 2, "c": 3}
VRFS = ("default", "default", "red", "blue")
PREFIXES = (
    *("0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/24", "10.1.0.9/32", "10.255.0.0/24", "10.255.0.2/32"),
    *("192.0.2.0/24", "198.51.100.0/24", "198.51.100.7/32", "203.0.113.0/25", "2001:db8:9::/48"),
)
FAR = ("10.255.0.2", "10.255.0.3", "198.51.100.7", "203.0.113.9", "10.1.0.9", "2001:db8:9::9")
TUNNELS = ("t1", "t2", "t3")


def _switch(number):
    return {
        "loopbacks": [f"10.255.0.{number}"],
        "vrfs": {"red": {"loopbacks": [f"10.254.0.{number}"]}},
        "interfaces": {
            "core": {"port": 1, "addresses": [f"192.0.2.{number}/24", f"2001:db8::{number}/64"]},
            "site": {"port": 2, "vrf": "red", "addresses": f"10.{number}.0.1/24"},
        },
        "tunnels": {"t1": {"type": "gre", "local": f"10.255.0.{number}", "remote": FAR[2]}},
        "routes": [{"prefix": "0.0.0.0/0", "via": "192.0.2.254"}],
    }


START = {"version": 1, "switches": {name: _switch(n) for name, n in SWITCHES.items()}}


class RandomChanges:
    """`stage` makes from one to three. Many are invalid, and must leave no trace."""

    KINDS = ("route", "label", "tunnel", "interface", "space", "vpn", "switch", "deletion")

    def __init__(self, chance):
        self._chance, self._pick = chance, chance.choice
        self._paths, self.kinds = [], []

    def stage(self, draft):
        weights, count = (12, 3, 4, 4, 1, 2, 1, 7), self._pick((1, 1, 1, 2, 3))
        self.kinds = self._chance.choices(self.KINDS, weights, k=count)
        for kind in self.kinds:
            name = self._pick("aaaabc")
            if kind == "deletion":
                if present := [path for path in self._paths if draft.exists(locate(path))]:
                    draft.delete(locate(self._pick(present)))
            else:
                path, body = getattr(self, f"_{kind}")(SWITCHES[name])
                path = "/v1/" + (path if kind == "vpn" else f"switches/{name}{path}")
                self._paths += [path] * (kind != "switch" or name == "c")
                draft.put(locate(path), body)

    def _some(self, share=0.2, **choices):
        drawn = ((key, self._pick(values)) for key, values in choices.items())
        return {key: value for key, value in drawn if self._chance.random() < share}

    def _hop(self, number, vrf):
        near = f"10.{number}.0" if vrf == "red" else "192.0.2"
        recursive = {"address": self._pick(FAR), **self._some(0.4, vrf=VRFS)}
        return self._pick(
            [
                *[{"via": f"{near}.{self._pick((9, 254))}"}] * 2,
                {"via": self._pick(("2001:db8::", "fe80::9", "172.16.0.1")), "interface": "core"}
                | {"onlink": True},
                {"via": "172.16.0.9", "interface": "extra"},
                {"tunnel": self._pick(("t1", *TUNNELS))},
                *[{"recursive": recursive}] * 2,
            ]
        )

    def _stack(self):
        return [self._pick((16, 17)) for _ in range(self._pick((1, 1, 2, 5)))]

    def _route(self, number):
        def pushing():
            return self._hop(number, vrf) | self._some(0.5, push=[self._stack()])

        vrf, prefix = self._pick(VRFS), self._pick(PREFIXES)
        paths = [pushing(), pushing() | self._some(0.5, backup=[True], weight=[3])]
        body = self._pick(
            [
                *(pushing(), pushing(), pushing(), {"paths": paths}, {"paths": paths}),
                {"drop": self._pick(("blackhole", "unreachable"))},
                {"lookup": self._pick(VRFS)},
                {"interface": "site" if vrf == "red" else self._pick(("core", "extra"))},
            ]
        )
        if self._chance.random() < 0.05:
            branches = [{"interface": "core"}, {"tunnel": "t1", "push": 16}, {"interface": "extra"}]
            prefix, body = "232.1.1.1/32", {"replicate": branches[: self._pick((1, 2, 3))]}
        return f"/vrfs/{vrf}/routes/{prefix}", body

    def _entry(self, number):
        def swapping():
            return self._hop(number, "default") | self._pick(
                [{"swap": self._stack()}, {"pop": True}]
            )

        ends = {"pop": True, **self._pick([{"vrf": self._pick(VRFS)}, {"space": "up"}])}
        return self._pick([swapping(), swapping(), {"paths": [swapping(), swapping()]}, ends])

    def _label(self, number):
        return f"/labels/{self._pick((100, 101, 102))}", self._entry(number)

    def _space(self, number):
        return "/label-spaces/up", {str(self._pick((100, 101))): self._entry(number)}

    def _tunnel(self, number):
        ends = self._pick(
            [{"local": f"10.255.0.{number}"}] * 3
            + [{"local": f"10.254.0.{number}", "underlay": "red"}]
        )
        kind = self._pick(("mpls-udp", "mpls-gre", "ipip", "gre", "gre"))
        more = self._some(enabled=[False], mtu=[1400], rate_limit=[5])
        more |= self._some(0.5, udp_port=[7000]) if kind == "mpls-udp" else {}
        remote = self._pick((*FAR[:5], "198.51.100.0/24"))
        return f"/tunnels/{self._pick(TUNNELS)}", {"type": kind, "remote": remote, **ends, **more}

    def _interface(self, number):
        name = self._pick(("core", "site", "extra", "extra"))
        extra = {"port": 3, **self._some(0.4, vrf=VRFS)}
        extra |= self._pick([{"addresses": "172.16.0.1/24"}] * 3 + [{"unnumbered": True}])
        body = _switch(number)["interfaces"].get(name, extra)
        known = {"core": "192.0.2.254", "site": f"10.{number}.0.9", "extra": "172.16.0.9"}[name]
        more = self._some(enabled=[False], mtu=[1400], boundary=[True], tcp_mss=["auto", 1200])
        return f"/interfaces/{name}", body | more | self._some(
            0.4, neighbors=[{known: "02:00:00:00:00:09"}]
        )

    def _vpn(self, number):
        sites = self._chance.sample(sorted(SWITCHES), self._pick((2, 3)))
        return "vpns/red", {"type": self._pick(("mpls-udp", "mpls-ip")), "sites": sites}

    def _switch(self, number):
        return "", _switch(number) | self._some(0.5, ttl_mode=["pipe"])
