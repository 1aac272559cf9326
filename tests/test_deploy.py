"""The systemd units and the alert rules, as their own tools see them; and an upgrade."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from p4mpls.rest import metrics
from postgres import postgres  # noqa: F401
from release import needs_release
from support import ROOT, in_namespace, needs_namespaces

DEPLOY = ROOT / "deploy"
RULES = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"][0]["rules"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(*command):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


@needs("systemd-analyze")
@pytest.mark.parametrize("name", ["p4mpls.service", "p4mpls-switch.service"])
def test_systemd_finds_no_fault_and_little_exposure(tmp_path, name):
    """`verify` only warns of a misspelt key, so it must say nothing of the unit at all."""
    text = (DEPLOY / name).read_text().replace("/opt/p4mpls/bin", str(Path(sys.executable).parent))
    (unit := tmp_path / name).write_text(text)
    assert "p4mpls" not in run("systemd-analyze", "verify", "--recursive-errors=no", unit)
    run("systemd-analyze", "security", "--offline=yes", "--threshold=30", unit)


@needs_namespaces
@needs("setpriv")
def test_the_units_commands_forward_with_only_the_units_capabilities():
    in_namespace("deployed.the_units_forward")


@needs_namespaces
@needs_release
def test_an_upgrade_the_way_back_and_moves_between_stores_lose_no_packet(postgres):  # noqa: F811
    in_namespace("deployed.upgraded_and_moved", postgres.database())


# For each alert: series that set it off, and series that are nearly the same and must not.
CASES = {
    "ControllerDown": ({'up{job="p4mpls"}': "1 0x9"}, {'up{job="other"}': "0x10"}),
    "StoreDown": ({"store_up": "1 0x9"}, {"store_up": "1x8 0 1"}),
    "SwitchesUnserved": (
        {"cluster_unserved_switches": "0 2x9"},
        {"cluster_unserved_switches": "0x9 2"},
    ),
    "NodeSilent": ({"cluster_silent_nodes": "0 1x9"}, {"cluster_silent_nodes": "0x9 1"}),
    "TaskFailed": ({"task_failures_total": "_x5 1x4"}, {"task_failures_total": "3x10"}),
    "SwitchNotServed": (
        {'switch_ready{instance="a"}': "1 0x9"},
        {'switch_ready{instance="a"}': "0x10", 'switch_ready{instance="b"}': "1x10"},
    ),
    "SwitchOutOfSync": (
        {"switch_in_sync": "0x10", "switch_ready": "1x10"},
        {"switch_in_sync": "0x10", "switch_ready": "0x10"},
    ),
    "PortStatesUnknown": ({"switch_gnmi_failing": "1x10"}, {"switch_gnmi_failing": "0x8 1 1"}),
    "PortDown": ({"port_up": "1 0x9"}, {"port_up": "0x10"}),
    "FramesLost": ({"port_losses_total": "0+600x10"}, {"port_losses_total": "0x8 900 900"}),
    "TunnelDown": (
        {"tunnel_usable": "1 0x9", "tunnel_enabled": "1x10"},
        {"tunnel_usable": "1 0x9", "tunnel_enabled": "1 0x9"},
    ),
    "BfdDown": ({"bfd_up": "1 0x9"}, {"bfd_up": "1x9 0"}),
    "BgpPeerDown": (
        {"bgp_peer_established": "0x10", "bgp_peer_enabled": "1x10"},
        {"bgp_peer_established": "0x10", "bgp_peer_enabled": "0x10"},
    ),
    "BgpRoutesWithoutRoom": (
        {"bgp_routes_without_room": "7x10"},
        {"bgp_routes_without_room": "0x10"},
    ),
    "TunnelShut": ({"tunnel_shut": "0x9 1"}, {"tunnel_shut": "1x9 0"}),
}


@needs("promtool")
def test_each_alert_fires_when_it_should_and_only_then(tmp_path):
    def case(alert, series, fires):
        named = {re.sub("^(?!up)", "p4mpls_", name): values for name, values in series.items()}
        query = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}})'
        expected = {"expr": query, "eval_time": "10m", "exp_samples": [{"value": 1}] * fires}
        given = [{"series": name, "values": values} for name, values in named.items()]
        return {"interval": "1m", "input_series": given, "promql_expr_test": [expected]}

    tests = [
        case(alert, series, fires)
        for alert in (rule["alert"] for rule in RULES)
        for series, fires in zip(CASES[alert.removeprefix("P4mpls")], (1, 0), strict=True)
    ]
    file = tmp_path / "tests.json"
    file.write_text(json.dumps({"rule_files": [str(DEPLOY / "alerts.yml")], "tests": tests}))
    assert f"{len(CASES)} rules found" in run("promtool", "check", "rules", DEPLOY / "alerts.yml")
    run("promtool", "test", "rules", file)


def test_the_alerts_use_metrics_that_exist_and_are_in_the_manual():
    from p4mpls.cluster import overview

    offered = {
        name + "_total" * (kind == "counter") for name, (kind, _) in metrics._METRICS.items()
    }
    offered |= {f"cluster_{name}" for name in overview._GAUGES}
    assert set(re.findall(r"p4mpls_(\w+)", str(RULES))) <= offered
    listed = re.findall(r"`(P4mpls\w+)`", (ROOT / "docs/deploying.md").read_text())
    assert listed == [rule["alert"] for rule in RULES]
