"""A controller is killed under ESP, DTLS and PPP. Each is run by `in_namespace`."""

import sqlite3
import time
from contextlib import closing, contextmanager

from certificates import Authority
from esp_rig import OUT, secret, with_esp
from faults import ADDRESS, OTHER, S, serving, start_switch
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.protocols.esp.nonces import BLOCK
from p4mpls.system.processes import switch_process
from rig import CORE, HOST, LOCAL, REMOTE, SITE, THEIRS, arriving, outbound, switch
from running import Controller, at, write_switches
from support import wait_for
from traffic import Traffic, raw_socket, waiting


def no_nonce_comes_twice(folder, target):
    """Row G5. The store is made to be far ahead of the clock, as after the clock is set back."""
    ahead, ivs = 3 * time.time_ns(), []
    with serving(folder, target, with_esp(folder, "mpls-ip", 4)) as api:
        site, core = raw_socket(f"t{SITE}"), raw_socket(f"t{CORE}")
        api.kill()
        with closing(sqlite3.connect(next(api.state.glob("*.sqlite")))) as store, store:
            store.execute("INSERT INTO facts VALUES ('nonces', ?)", (str(ahead),))
        for start in range(1, 6):
            site.send(arriving(SITE, outbound()))
            time.sleep(0.1)
            assert api.start().in_sync()["writes"] == 0
            assert {"reason": "no_controller", "packets": start} in api.status()["drops"]
            for _ in range(3):
                site.send(arriving(SITE, outbound()))
                (frame,) = wait_for(lambda: list(waiting(core)), "a packet")
                assert frame[23] == 50
                ivs.append(int.from_bytes(frame[42:50]))
            told = [
                api.get(path)
                for path in ("/v1/network", "/v1/status", "/v1/revisions/1", "/metrics")
            ]
            api.kill()
        assert ivs == [ahead + BLOCK * start + n for start in range(5) for n in (1, 2, 3)]
        key = secret("aes-gcm", OUT)
        for text in (
            str(told).encode(),
            *(p.read_bytes() for p in (api.log, *api.state.iterdir())),
        ):
            assert key[:8] not in text and key[:8].hex().encode() not in text
        api.start()


@contextmanager
def back_to_back(folder, target, core, tunnel):
    """Two switches, each with its own controller. What enters one's site leaves the other's."""
    add_veth_pairs({"s1": f"t{SITE}", "s2": "far2", "far1": f"t{CORE}"})
    files = []
    for end, address in enumerate((ADDRESS, OTHER)):
        config, ends = switch(), [LOCAL[4], REMOTE[4]][:: 1 - 2 * end]
        config["interfaces"]["core"] = {"port": 2, "addresses": f"10.0.0.{end}/31", **core(end)}
        config["loopbacks"] = ends[0]
        config["tunnels"]["t"] |= {"local": ends[0], "remote": ends[1], **tunnel(end)}
        config["routes"][2:] = [{"prefix": ends[1], "via": f"10.0.0.{1 - end}"}]
        if end:
            config["labels"][THEIRS] = {"pop": True, "via": HOST[4], "interface": "site"}
        files.append(write_switches(folder / f"{end}.json", s=at(address, config, target=target)))
    with (
        start_switch(folder, target),
        switch_process(target, OTHER, {1: "far1", 2: "far2"}, folder / "far-switch.log"),
        Controller(files[0]) as near,
        Controller(files[1], name="far") as far,
    ):
        yield near, far


def dtls_outlasts_either_end(folder, target):
    """Row G6."""
    authority = Authority(folder)
    files = [{"dtls": authority.issue(f"end{n}", a[4])} for n, a in enumerate((LOCAL, REMOTE))]
    with (
        back_to_back(folder, target, lambda end: {}, files.__getitem__) as ends,
        Traffic(lossless=False) as traffic,
    ):
        for api in (*ends, ends[0]):
            traffic.flows()
            api.kill()
            api.start().says("its session is up")
        traffic.flows()
        assert all(api.status()["tunnels"][0]["security"]["ready"] for api in ends)


def ppp_outlasts_a_controller(folder, target):
    """Row L14. Two switches open the link between them, and keep it through a restart."""
    cores = [{"ppp": role, "mpls": True} for role in ("client", "server")]
    cores[1]["mtu"] = 1408
    with back_to_back(folder, target, cores.__getitem__, lambda end: {}) as ends:
        for api in ends:
            api.says("carries ipv4, ipv6, mpls")
        before = [api.get(f"{S}/status/ppp")["items"] for api in ends]
        assert [rows[0]["mtu"] for rows in before] == [1400, 1400]
        with Traffic() as traffic:
            for api in ends:
                api.kill()
                traffic.flows()
                assert api.start().in_sync()["writes"] == 0
            time.sleep(2)
        assert [api.get(f"{S}/status/ppp")["items"] for api in ends] == before
        # A peer that stays away is missed, and found again.
        ends[1].kill()
        ends[0].says("PPP on 'core' is down")
        ends[1].start().says("carries ipv4, ipv6, mpls")
        with Traffic(lossless=False) as traffic:
            traffic.flows()


SCENARIOS = [no_nonce_comes_twice, dtls_outlasts_either_end, ppp_outlasts_a_controller]
