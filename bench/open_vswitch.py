"""Open vSwitch's userspace datapath, set up as the measured switch with one MPLS-in-GRE tunnel."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common import child
from networks import CORE, LOCAL, ROUTER, SITE, Shape, mac
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import run_tool

DAEMON = "ovs-vswitchd"


def is_installed() -> bool:
    return bool(shutil.which(DAEMON, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin"))


@contextmanager
def running(folder: Path, shape: Shape, site: str, core: str) -> Iterator[int]:
    """Yields the process that forwards. Its database, sockets and logs are all in `folder`."""
    folder.mkdir()
    private = ["env", *(f"OVS_{name}DIR={folder}" for name in ("RUN", "LOG", "DB", "SYSCONF"))]
    database, control, file = f"unix:{folder}/db.sock", f"{folder}/switch.ctl", f"{folder}/db"
    (tunnel,), (label,) = shape.switch()["tunnels"].values(), shape.switch()["labels"]
    route = shape.switch()["routes"][-1]

    def run(command: str) -> None:
        run_tool(*private, *command.split())

    run(f"ovsdb-tool create {file}")
    server = "ovsdb-server", file, f"--remote=p{database}", f"--unixctl={folder}/db.ctl"
    daemon = DAEMON, database, "--disable-system", f"--unixctl={control}"
    with (
        open(folder / "log", "w") as log,
        child(*private, *server, stdout=subprocess.DEVNULL, stderr=log),
    ):
        configure = f"ovs-vsctl --db={database} --retry --timeout=30"
        run(f"{configure} --no-wait init")
        with child(*private, *daemon, stdout=subprocess.DEVNULL, stderr=log) as process:
            bridge = "-- add-br {0} -- set bridge {0} datapath_type=netdev fail_mode=secure"
            run(
                f"{configure} {bridge.format('overlay')} {bridge.format('underlay')}"
                f' other_config:hwaddr="{mac(CORE).hex(":")}"'
                f" -- add-port overlay {site} -- add-port underlay {core}"
                " -- add-port overlay tunnel -- set interface tunnel type=gre"
                f" options:remote_ip={tunnel['remote']} options:packet_type=legacy_l3"
            )
            run(f"ip address add {LOCAL}/24 dev underlay")
            run("ip link set underlay up")
            neighbour = f"underlay {ROUTER} {mac(CORE, True).hex(':')}"
            run(f"ovs-appctl -t {control} tnl/neigh/set {neighbour}")
            deadline = time.monotonic() + 10
            while True:  # It takes the route only once it has heard of the address.
                try:
                    run(f"ovs-appctl -t {control} ovs/route/add 0.0.0.0/0 underlay {ROUTER}")
                    break
                except P4mplsError:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.1)
            to_host = f"mod_dl_src:{mac(SITE).hex(':')},mod_dl_dst:{mac(SITE, True).hex(':')}"
            push = f"push_mpls:0x8847,set_field:{route['push'][0]}->mpls_label"
            for name, match, actions in (
                ("overlay", f"{site},ip,nw_dst={route['prefix']}", f"dec_ttl,{push},tunnel"),
                ("overlay", f"tunnel,mpls,mpls_label={label}", "pop_mpls:0x0800,goto_table:1"),
                ("overlay", "tunnel,table=1,ip", f"dec_ttl,{to_host},{site}"),
                ("underlay", core, "LOCAL"),
                ("underlay", "LOCAL", core),
            ):
                flow = f"in_port={match},actions={actions}"
                run(f"ovs-ofctl -O OpenFlow13 add-flow unix:{folder}/{name}.mgmt {flow}")
            yield process.pid
