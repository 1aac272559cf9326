"""What the tests of rows R1 to R8 share: routes of both families, and a network that changes."""

import time
from contextlib import AsyncExitStack
from functools import cache
from pathlib import Path

from base import BURST, PATIENCE_SECONDS, SwitchTest
from p4mpls.check.load import NetworkFile
from p4mpls.model.network import P4Runtime
from p4mpls.service.controller import wait_until_ready
from p4mpls.service.objects import NETWORK
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system.loops import run_in_background
from paths import flow
from rig import FAMILIES, FAR_NET, SITE, WEST, arriving, labelled

UNREACHABLE, PROHIBITED = {4: (3, 1), 6: (1, 0)}, {4: (3, 13), 6: (1, 1)}
# Longer than FAR_NET, and with FAR in it.
NARROW = {4: "10.2.0.0/25", 6: "2001:db8:2::/65"}
BEYOND = {4: "10.99.0.1", 6: "2001:db8:99::1"}
SITE_NET = {4: "10.1.0.0/24", 6: "2001:db8:1::/64"}
ANYWHERE = {4: "0.0.0.0/0", 6: "::/0"}


def routed(config, prefixes, vrf="default", **way):
    """Give the configuration this route for each of the prefixes, in place of any that it has."""
    prefixes = [prefixes] if isinstance(prefixes, str) else list(prefixes.values())
    unrouted(config, prefixes, vrf)["routes"] += (
        {"prefix": prefix, "vrf": vrf, **way} for prefix in prefixes
    )
    return config


def unrouted(config, prefixes, vrf="default"):
    config["routes"] = [
        route
        for route in config["routes"]
        if route["prefix"] not in prefixes or route.get("vrf", "default") != vrf
    ]
    return config


def to_far_site(config, **way):
    return routed(config, FAR_NET, "red", **way)


def resting_on(address, vrf="default"):
    return {"recursive": {"address": address, "vrf": vrf}}


class RouteTest(SwitchTest):
    """The controller has a store here, so that the network can `change` while it runs."""

    _service = None

    def change(self, switch, vpns=None, **others):
        """What has been learned stays. The `others` are switches that are never reached."""
        data = self._network(switch, others) | {"vpns": vpns or {}}
        network = self._checked(data)
        if self._service:
            run_in_background(self._service.change(lambda draft: draft.put(NETWORK, data), ""))
        else:
            self._serve(network, dict.fromkeys(others, P4Runtime(address="unix:nowhere")))
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.agent.in_sync:
            self.assertLess(time.monotonic(), deadline, "the switch does not take the change")
            time.sleep(0.002)
        self._drops = self._read_drops()

    def _serve(self, network, nowhere):
        # Or the controller would take over the neighbours that the last test left in the tables.
        self.configure({"interfaces": {}})
        self.stop_the_controller()
        file, stack = NetworkFile(Path("test"), network, []), AsyncExitStack()

        async def start():
            store = stack.enter_context(open_store(None))
            return await stack.enter_async_context(running_service(file, store, given=nowhere))

        self._running.callback(lambda: run_in_background(stack.aclose()))
        self._service = run_in_background(start())
        self.agent = self._service.agent("dut")
        wait_until_ready({"dut": self.agent}, lambda: None)

    def flows(self, label=None):
        """The frames of some flows of both families, by the port that they leave by.

        They come from the site, or from the west under `label`.
        """
        frames, deadline = {}, time.monotonic() + PATIENCE_SECONDS
        for end in (BURST, 2 * BURST):
            self.send(WEST if label else SITE, *_flows(label)[end - BURST : end])
            while sum(map(len, frames.values())) < end:
                if time.monotonic() > deadline:
                    self.fail(f"some were lost; the drops are {dict(self.new_drops())}")
                if (heard := self.poll(0.1)) and not is_question(heard[1]):
                    frames.setdefault(heard[0], []).append(heard[1])
        return frames


@cache
def _flows(label):
    packets = (flow(n, FAMILIES[n % 2]) for n in range(2 * BURST))
    return [
        arriving(WEST, labelled([label], 64, p)) if label else arriving(SITE, p) for p in packets
    ]


def is_question(frame):
    """Whether it is ARP, or a neighbour solicitation."""
    return frame[12:14] == b"\x08\x06" or (frame[12:14], frame[54:55]) == (b"\x86\xdd", b"\x87")
