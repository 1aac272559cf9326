"""Row E11: what the built-in switch loses outside its pipeline is counted by port and cause."""

import re

import pytest

from p4mpls_switch import compiler, losses
from support import in_namespace, needs_namespaces


@needs_namespaces
@pytest.mark.parametrize(
    "scenario", ["each_loss_is_counted", "losses_that_a_controller_would_prevent"]
)
def test_e11(scenario):
    in_namespace(f"loss_scenarios.{scenario}")


def test_the_runtime_has_the_same_causes():
    listed = re.search(r"enum cause \{(.*?)\}", (compiler.RUNTIME / "ports.h").read_text(), re.S)
    assert re.findall(r"(\w+),", listed[1].lower()) == [c.replace("-", "_") for c in losses.CAUSES]


def test_the_log_tells_of_every_loss_but_not_often(caplog):
    log = losses.LossLog({1: "eth1"})
    for now, full, down in ((0, 0, 0), (1, 5, 0), (2, 9, 1), (10, 12, 1), (11, 12, 1), (99, 12, 1)):
        log.tell(1, {"ring-full": full, "link-down": down}, now)
    assert [message.rpartition(":")[0] for message in caplog.messages] == [
        "port 1 (eth1): frames lost: 5, and 5 in all (ring-full)",
        "port 1 (eth1): frames lost: 1, and 1 in all (link-down)",
        "port 1 (eth1): frames lost: 7, and 12 in all (ring-full)",
    ]
