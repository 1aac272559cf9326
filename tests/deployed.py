"""What docs/deploying.md says to do, with traffic running. Each is run by `in_namespace`."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import upgrades
from faults import PORTS
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.service.backup import back_up, restore
from p4mpls.system.processes import die_with_parent
from release import Release
from rig import switch
from running import Controller, at, write_switches
from support import ROOT, wait_for
from traffic import Traffic


@contextmanager
def started(name, folder, **settings):
    """Run a unit's command with its variables and capabilities. Its paths lead into `folder`."""
    text = (ROOT / "deploy" / name).read_text().replace("/opt/p4mpls", sys.prefix)
    text = re.sub(r"/(etc|var/lib|run)/p4mpls[\w-]*", str(folder), text)
    keys = re.findall(r"(?m)^(\w+)=(.*)", text)
    own = dict(shlex.split(value)[0].split("=", 1) for key, value in keys if key == "Environment")
    del own["XDG_CACHE_HOME"]  # The tests' own has the compiled pipeline.
    environment, unit = os.environ | own | settings, dict(keys)

    def only(key):
        return ",".join(["-all", *(f"+{each[4:].lower()}" for each in unit.get(key, "").split())])

    ambient = only("AmbientCapabilities")
    command = ["setpriv", "--no-new-privs", "--securebits=+noroot", f"--inh-caps={ambient}"]
    command += [f"--ambient-caps={ambient}", f"--bounding-set={only('CapabilityBoundingSet')}"]
    command += unit["ExecStart"].replace("$OPTIONS", environment["OPTIONS"]).split()
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(command, env=environment, stderr=log, preexec_fn=die_with_parent)
    try:
        yield process
    finally:
        process.terminate()
        status, said = process.wait(60), Path(log.name).read_text()
        assert status == 0 and all(map(json.loads, said.splitlines())), said


def capabilities(process):
    return int(
        re.search(r"CapEff:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())[1], 16
    )


def the_units_forward(folder):
    os.environ["P4MPLS_LOG_FORMAT"] = "json"
    add_veth_pairs({name: f"t{port}" for port, name in PORTS.items()})
    file = write_switches(folder / "network.yaml", s=at(f"unix:{folder}/p4runtime", switch()))
    ports = " ".join(f"-i {port}@{name}" for port, name in PORTS.items())
    (api := Controller(file)).url = "http://127.0.0.1:8080"
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
        systemd.bind(address := str(folder / "notify"))
        systemd.settimeout(120)
        with (
            started("p4mpls-switch.service", folder, OPTIONS=ports) as forwarder,
            started("p4mpls.service", folder, NOTIFY_SOCKET=address) as controller,
        ):
            assert systemd.recv(99) == b"READY=1"
            wait_for(lambda: api.ask("GET", "/readyz").status == 200, "readiness", 120)
            with Traffic() as traffic:
                traffic.flows()
            assert (capabilities(forwarder), capabilities(controller)) == (1 << 13, 0)


def upgraded_and_moved(folder, url):
    """Release 0.1.0 gives way to today's controller, comes back, and gives way to a cluster.

    No packet is lost, and no revision. The switch is the release's throughout.
    """
    release, file = Release(folder), upgrades.prepare(folder)
    single, saved, copy = Controller(file), folder / "saved", folder / "copy"

    def told(api):
        return [api.get(path) for path in ("/v1/network?expand=true", "/v1/revisions")]

    def takes_over(api, entries):
        # The file's other switch does not run.
        wait_for(lambda: api.ask("GET", "/readyz").body["programmed"] == 1, "readiness", 120)
        api.in_sync()
        assert told(api) == before and upgrades.learned(api) == upgrades.LEARNED
        upgrades.require_entries(entries)
        traffic.flows()

    with upgrades.released_switch(release, folder), ExitStack() as stack:
        with release.controller(file) as old:
            wait_for(lambda: old.status()["in_sync"], "the release to compile its pipeline", 240)
            history, before = upgrades.make_history(old), told(old)
            (traffic := stack.enter_context(Traffic())).flows()
            back_up(old.state, saved)
        shutil.copytree(single.state, copy)
        with single:
            takes_over(single, history[2])

        shutil.rmtree(single.state)
        copy.rename(single.state)
        with release.controller(file) as old:
            old.in_sync()
            assert told(old) == before and upgrades.entries() == history[2]
            traffic.flows()

        restore(saved, url)
        node = Controller(file, name="node", environment={"P4MPLS_STORE": url})
        node._options = ["--listen", "127.0.0.1:0", "--node", "a"]
        with node:
            takes_over(node, history[2])
            node.call("POST", "/v1/revisions/1/rollback")
            before = told(node)
            back_up(url, saved)

        restore(saved, single.state, replace=True)
        with single:
            takes_over(single, history[0])
