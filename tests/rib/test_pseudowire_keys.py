"""Pseudowires in the network file, in changes, and in what the controller shows."""

import json
import re

import pytest
import yaml

from changing import RandomChanges
from p4mpls.check.load import load, validate
from p4mpls.client import show
from p4mpls.model.dump import dump
from p4mpls.rib.bfd_peers import wanted_sessions
from p4mpls.rib.network import ribs_of
from p4mpls.service import proposal
from p4mpls.service.paths import locate
from p4mpls.trace import excerpt
from p4mpls.trace.journey import trace
from p4mpls.trace.probe import Probe
from p4mpls.trace.text import describe
from running import Controller
from service import test_changes
from support import ROOT

SHORT, BY_HAND = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs/pseudowires.md").read_text())
NORTH = {"via": "172.16.1.2", "push": [201]}


def faults_of(data):
    return [(fault.key, fault.cause) for fault in validate(data)[1]]


def traced(data, switch="pe1"):
    network, faults = validate(data)
    assert faults == []
    probe = {"switch": switch, "interface": "site", "src": "10.0.0.1", "dst": "10.255.0.1"}
    return trace(Probe.model_validate(probe), ribs_of(network).switches, None, {})


@pytest.mark.parametrize(
    "keys",
    [{}, {"type": "mpls-gre", "flow_label": True}, {"type": "mpls-ip", "control_word": False}],
)
def test_the_short_way_joins_its_ends_and_so_does_its_expansion(tmp_path, keys):
    (data := yaml.safe_load(SHORT))["pseudowires"]["blue"] |= keys
    (file := tmp_path / "n.json").write_text(json.dumps(data))
    expanded = dump(load(file).expanded)
    assert "pseudowires" not in expanded
    head, tail = (journey := traced(data))["hops"]
    assert [hop["switch"] for hop in traced(data, "pe2")["hops"]] == ["pe2", "pe1"]
    (sent,), (delivered,) = head["sent"], tail["sent"]
    names = [header["name"] for header in sent["headers"]]
    assert names.count("MPLS") == 1 + keys.get("flow_label", False)
    assert ("PW" in names) == keys.get("control_word", True)
    assert sent["headers"][-3:] == head["headers"]
    assert delivered["headers"].pop(1) == {"name": "802.1Q", "fields": "VLAN 7"}
    assert (delivered["interface"], delivered["headers"]) == ("site", head["headers"])
    told = describe(traced(data))
    assert "pseudowire to site" in told and journey["complete"]
    assert told.replace("  vpn ", "  pseudowire ") == describe(traced(expanded))


def test_a_trace_finds_a_pseudowire_among_many_labels(monkeypatch):
    monkeypatch.setattr(excerpt, "MOST_WHOLE", 0)
    assert traced(yaml.safe_load(SHORT))["hops"][1]["sent"][0]["interface"] == "site"


def test_it_shares_a_vpns_tunnel_and_name_but_not_its_label():
    data = yaml.safe_load(SHORT)
    for number, switch in enumerate(data["switches"].values()):
        switch["interfaces"]["l3"] = {"port": 3, "vrf": "blue", "addresses": f"10.{number}.0.1/24"}
    data["vpns"] = {"blue": {"type": "mpls-udp", "sites": ["pe1", "pe2"]}}
    data["pseudowires"]["blue"] |= {"fragment": "outer", "reassemble": True}
    network, faults = validate(data)
    rib = ribs_of(network).switches["pe1"]
    (tunnel,) = rib.switch.tunnels.values()
    assert (faults, len(rib.labels), tunnel.fragment) == ([], 2, "outer")
    data["vpns"]["blue"]["fragment"] = "inner"
    assert "the VPN 'blue' has the same" in dict(faults_of(data))["pseudowires.blue.fragment"]


def test_with_esp_its_label_is_bound_to_its_tunnel():
    (data := yaml.safe_load(SHORT))["pseudowires"]["blue"] |= {"type": "mpls-gre", "esp": "auto"}
    network, faults = validate(data)
    circuit = ribs_of(network).switches["pe1"].circuits["site"]
    assert (faults, circuit.secured, circuit.senders) == ([], True, (circuit.tunnel,))


@pytest.mark.parametrize(
    "keys, key, cause",
    [
        ({"ends": ["pe1.site"]}, "ends", "needs two"),
        ({"ends": ["pe1.site", "pe2.site", "pe2.core"]}, "ends", "has 3 ends"),
        ({"ends": ["pe1.site", "pe2"]}, "ends[1]", "is not SWITCH.INTERFACE"),
        ({"ends": ["pe1.site", "pe9.site"]}, "ends[1]", "no switch named 'pe9'"),
        ({"ends": ["pe1.site", "pe2.sight"]}, "ends[1]", "no interface named 'sight'"),
        ({"ends": ["pe1.site", "pe1.core"]}, "ends[1]", "joins two switches"),
        ({"type": "ipip"}, "type", "mpls-udp"),
        ({"key": 5}, "key", "is for mpls-gre"),
    ],
)
def test_a_fault_of_the_short_way(keys, key, cause):
    (data := yaml.safe_load(SHORT))["pseudowires"]["blue"] |= keys
    assert cause in dict(faults_of(data))[f"pseudowires.blue.{key}"]


def test_an_interface_is_an_end_of_one_pseudowire():
    data = yaml.safe_load(SHORT)
    data["pseudowires"]["green"] = data["pseudowires"]["blue"]
    assert "an end of 'blue' too" in dict(faults_of(data))["pseudowires.green.ends[0]"]
    data["switches"]["pe1"]["interfaces"]["site"]["pseudowire"] = NORTH | {"label": 16}
    assert "of its own" in dict(faults_of(data))["pseudowires.blue.ends[0]"]


def wire(**keys):
    return {"interfaces": {"site": {"port": 1, "pseudowire": {"label": 101, **keys}}}}


def site(**keys):
    return {"interfaces": {"site": wire(**NORTH)["interfaces"]["site"] | keys}}


AT = "interfaces.site.pseudowire"
IPIP = {"t": {"type": "ipip", "local": "172.16.1.1", "remote": "172.16.1.9"}}


@pytest.mark.parametrize(
    "change, key, cause",
    [
        (wire(push=201), AT, "needs a next hop"),
        (wire(via="172.16.1.2"), AT, "needs push"),
        (wire(via="172.16.1.2", push=[201, 0]), f"{AT}.push", "reserved label"),
        (wire(via="172.16.9.2", push=201), f"{AT}.via", "no connected subnet"),
        (wire(tunnel="t", push=201), f"{AT}.tunnel", "no tunnel named 't'"),
        (wire(tunnel="t", push=201) | {"tunnels": IPIP}, f"{AT}.push", "carries no labels"),
        (wire(paths=[NORTH], push=201), f"{AT}.push", "belongs in each path"),
        (wire(paths=[NORTH, {"via": "172.16.2.2"}]), f"{AT}.paths[1]", "needs push"),
        (wire(paths=[NORTH | {"backup": True}]), f"{AT}.paths", "every path is a backup"),
        (wire(recursive="10.9.9.9", push=201), f"{AT}.recursive", "it is not installed"),
        (wire(**NORTH, **{"from": []}), f"{AT}.from", "secured: true"),
        (wire(**NORTH, label=3), f"{AT}.label", "16"),
        ({"labels": {101: {"pop": True}}}, f"{AT}.label", "in labels too"),
        (site(addresses="10.1.0.1/24"), "interfaces.site.addresses", "for a routed interface"),
        (site(vrf="red"), "interfaces.site.vrf", "for a routed interface"),
        (site(tcp_mss=1200), "interfaces.site.tcp_mss", "for a routed interface"),
        ({"interfaces": {"x": {"port": 1, "vlan": 7}}}, "interfaces.x.vlan", "lies within"),
        (
            {"interfaces": {"x": site(port=4)["interfaces"]["site"]}},
            "interfaces.x.pseudowire.label",
            "the pseudowire on 'site' too",
        ),
        ({"routes": {"prefix": "0/0", "interface": "site"}}, "routes[0]", "nothing is routed"),
        ({"p4runtime": {"target": "tofino"}}, AT, "Tofino"),
    ],
)
def test_a_fault_of_one_by_hand(change, key, cause):
    data = yaml.safe_load(BY_HAND)
    assert faults_of(data) == []
    switch = data["switches"]["pe1"]
    switch |= change | {"interfaces": switch["interfaces"] | change.get("interfaces", {})}
    found = faults_of(data)
    assert any(each[0] == f"switches.pe1.{key}" and cause in each[1] for each in found), found


def test_a_path_may_ask_for_bfd():
    data = yaml.safe_load(BY_HAND)
    data["switches"]["pe1"]["interfaces"]["site"]["pseudowire"]["paths"][0]["bfd"] = True
    network, faults = validate(data)
    sessions = wanted_sessions(ribs_of(network).switches["pe1"])
    assert (faults, list(map(str, sessions))) == ([], ["172.16.1.2 on north"])


class WithPseudowires(RandomChanges):
    """Half of the changes are to circuits, and to the pseudowires between them."""

    def stage(self, draft):
        if self._chance.random() < 0.5:
            return super().stage(draft)
        name, pick = self._pick("ab"), self._pick
        (kind,) = self.kinds = [pick(("circuit", "circuit", "by hand", "by hand", "short"))]
        body = {"port": 4, "vlan": pick((7, 8, 9, [7, 8])), **self._some(enabled=[False])}
        path = f"/v1/switches/{name}/interfaces/{pick(('w1', 'w2'))}"
        if kind == "by hand":
            one, two = (self._hop(1, "default") | {"push": self._stack()} for _ in range(2))
            body["pseudowire"] = pick((one, {"paths": [one, two]})) | {
                "label": pick((102, 103, 104))
            }
        elif kind == "short":
            path = f"/v1/pseudowires/{pick(('red', 'green'))}"
            body = {"type": "mpls-udp", "ends": [f"{each}.{pick(('w1', 'w2'))}" for each in "ab"]}
        self._paths.append(path)
        return draft.put(locate(path), body)


@pytest.mark.parametrize("seed", range(2))
def test_changes_equal_a_fresh_load(seed, monkeypatch):
    monkeypatch.setattr(proposal, "MOST_IN_PLACE", 2 if seed % 2 else proposal.MOST_IN_PLACE)
    monkeypatch.setattr(test_changes, "RandomChanges", WithPseudowires)

    async def compare(service):
        test_changes.assert_as_if_fresh(service)
        fresh = ribs_of(service.objects.network(), service.objects.allocations())
        for name, rib in fresh.switches.items():
            assert service.ribs.switches[name].circuits == rib.circuits

    made = test_changes.run_changes(seed, 200, test_changes.AWAY, compare)
    assert made.keys() >= {"circuit", "by hand", "short", "deletion"}, made


def test_rest_status_show_and_metrics(tmp_path):
    wires = (data := yaml.safe_load(SHORT)).pop("pseudowires")
    (file := tmp_path / "n.json").write_text(json.dumps(data))
    pe1 = "/v1/switches/pe1"

    def row():
        (found,) = api.get(f"{pe1}/status/pseudowires")["items"]
        return found

    with Controller(file) as api:
        api.call("PUT", "/v1/pseudowires/blue", wires["blue"] | {"description": "to the bank"})
        assert len(api.get("/v1/pseudowires")["items"]) == 1
        (first,) = api.in_sync("pe1")["pseudowires"]
        assert first == row()
        wanted = {"name": "blue", "state": "up", "largest_frame": 1600 - 36, "sent": 0}
        assert first.items() >= wanted.items()
        assert first["far_end"] == {"switch": "pe2", "interface": "site"}
        line = show.table("pseudowires", [first | {"switch": "pe1"}]).splitlines()[1]
        assert re.fullmatch(
            r"pe1 +site +9\d+ +up +tunnel \S+, labels 9\d+ +1564 +0 +0 +to the bank", line
        )
        (label,) = api.get(f"{pe1}/status/labels")["items"]
        assert (label["label"], label["resolution"]["interface"]) == (first["label"], "site")
        metrics = api.get("/metrics")
        assert 'p4mpls_pseudowire_up{interface="site",switch="pe1"} 1.0' in metrics
        assert metrics.count("p4mpls_pseudowire_frames_total{") == 4

        refusal = api.call("DELETE", f"{pe1}/interfaces/site", status=409)
        assert "/v1/pseudowires/blue" in json.dumps(refusal)
        api.call("DELETE", f"{pe1}/vrfs/default/routes/0.0.0.0/0")
        assert (row()["state"], row()["reason"]) == ("down", "no route to its far end")
        assert 'p4mpls_pseudowire_up{interface="site",switch="pe1"} 0.0' in api.get("/metrics")
        api.call("PUT", f"{pe1}/interfaces/site", {"port": 1, "enabled": False})
    with Controller(file) as api:
        assert (row()["state"], row()["label"]) == ("disabled", first["label"])
        api.call("DELETE", "/v1/pseudowires/blue")
        assert api.in_sync("pe1")["tunnels"] == api.status("pe1")["pseudowires"] == []
