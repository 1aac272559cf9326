"""How a node starts: its options, its password, its file, and its name."""

import json
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest

from clusters import cluster_of, lease_of
from p4mpls.system.processes import die_with_parent
from postgres import PASSWORD, postgres  # noqa: F401
from support import P4MPLS, assert_refused, p4mpls, wait_for

SECRET = quote(PASSWORD, safe="")


@pytest.fixture
def cluster(tmp_path_factory, postgres):  # noqa: F811
    with cluster_of(tmp_path_factory.mktemp("j"), postgres, 2, lease_of(1.5)) as made:
        yield made


@pytest.mark.parametrize(
    "options, words",
    [
        ([], "a network file, or --store"),
        (["net.yaml", "--node", "a"], "--node is for a node of a cluster"),
        (["--store", "postgresql:///x", "--state", "s"], "two stores"),
        (["--store", "postgresql:///x", "--node", "a b"], "--node: 'a b' is not a name"),
        (["--store", "postgresql:///x", "--node-listen", "x"], "--node-listen 'x' is not"),
        (["--listen", "0", f"--store=postgresql://u:{PASSWORD}@/x"], "write @, /, ? and %"),
    ],
)
def test_a_faulty_command_line_is_named(options, words):
    assert_refused(done := p4mpls("run", *options), words)
    assert "s3cret" not in done.stderr


def test_the_password_leaves_the_process_list_and_a_name_is_used_once(cluster):
    log = cluster.folder / "own.log"
    command = [*P4MPLS, "run", "--store", cluster.url, "--node", "a", "--listen", "0"]
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stderr=errors, preexec_fn=die_with_parent) as node,
    ):
        try:
            wait_for(lambda: "are at" in log.read_text(), "the node", 120)
            shown = Path(f"/proc/{node.pid}/cmdline").read_text()
            assert "--node" in shown and "s3cret" not in shown + log.read_text()
            twin = cluster.nodes[0].launch()
            twin.says("a node named 'a' runs already")
        finally:
            node.terminate()
    assert node.returncode == 0
    wrong = p4mpls("run", "--listen", "0", "--store", cluster.url.replace(SECRET, "n0t-it"))
    assert_refused(wrong, "password authentication failed")
    assert "n0t-it" not in wrong.stderr


def test_an_old_copy_of_the_file_undoes_nothing(cluster):
    a, b, c = cluster.nodes
    token = {"Authorization": "Bearer for-rest"}
    assert c.start(P4MPLS_TOKEN="for-rest").get("/v1/status", **token)["switches"] == []
    a.start(cluster.file).stop()
    c.get("/v1/switches/pe0/status", status=401)

    def file_with(description):
        path = cluster.folder / f"{description}.json"
        path.write_text(json.dumps(cluster.switches.network() | {"description": description}))
        return path

    b.start(file_with("newer")).stop()
    assert a.start(cluster.file).get("/v1/network")["description"] == "newer"
    assert "the store differs" in a.log.read_text()
    c.call("DELETE", "/v1/vpns/blue", **token)
    assert "have both changed" in b.launch(file_with("third")).says("--prefer")
    b.process.join()
    b.start(file_with("third"), "--prefer", "file", "--keep-revisions", "2")
    assert a.get("/v1/network")["description"] == "third"
    rows = a.get("/v1/revisions")["items"]
    assert [(row["revision"], "author" in row) for row in rows] == [(4, False), (3, True)]


def test_a_damaged_object_is_named_and_costs_only_its_switch(cluster):
    node = cluster.nodes[0].start(cluster.file)
    node.stop()
    path = "switches/pe0/vrfs/default/routes/0.0.0.0/0"
    cluster.query("UPDATE objects SET body = '{' WHERE path = %s", path)
    node.start().says("serving pe1")
    assert f"the store is damaged: its object {path!r}" in node.says("pe0: this node cannot")
    assert "damaged" in node.get(f"/v1/{path}", status=500)["error"]
    node.in_sync("pe1")
