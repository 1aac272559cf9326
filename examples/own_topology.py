"""A Mininet script with two p4mpls switches and an LSP each way. Run it as root.

Usage: python own_topology.py [builtin|bmv2]
"""

import sys

from mininet.net import Mininet
from mininet.topo import Topo

from p4mpls.api import MininetSwitch, load, serve


class Line(Topo):
    """h1 --- s1 --- s2 --- h2"""

    def build(self, target):
        for n in (1, 2):
            self.addHost(f"h{n}", ip=f"10.{n}.0.1/24", defaultRoute=f"via 10.{n}.0.254")
            self.addSwitch(f"s{n}", target=target)
            self.addLink(f"h{n}", f"s{n}", port2=1)
        self.addLink("s1", "s2", port1=2, port2=2)


def switch(own, far):
    return {
        "interfaces": {
            "site": {"port": 1, "addresses": f"10.{own}.0.254/24"},
            "core": {"port": 2, "addresses": f"192.0.2.{own}/24", "mpls": True},
        },
        "routes": [{"prefix": f"10.{far}.0.0/24", "push": [100 + far], "via": f"192.0.2.{far}"}],
        "labels": {100 + own: {"pop": True}},
    }


network = load({"version": 1, "switches": {"s1": switch(1, 2), "s2": switch(2, 1)}})
target = sys.argv[1] if len(sys.argv) > 1 else "builtin"
net = Mininet(Line(target), switch=MininetSwitch, controller=None)
try:
    net.start()
    with serve(network, net.switches) as client:
        print(f"{net.pingAll(timeout=5):.0f}% lost")
        for row in client.show("labels"):
            print(f"{row['switch']} has looked up label {row['label']}: {row['packets']} packets")
finally:
    net.stop()
