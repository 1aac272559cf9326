"""What docs/deploying.md says to do, with traffic running. Each is run by `in_namespace`."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

from faults import PORTS
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.system.processes import die_with_parent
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
