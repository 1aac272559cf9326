import os
import select
import subprocess
import sys
from contextlib import closing
from ipaddress import ip_address

import pytest

from p4mpls.system.taps import Tap
from support import needs_namespaces

pytestmark = needs_namespaces

NOBODY = 65534
SERVER = """
import socket, sys
with socket.create_server((sys.argv[1], 179), family=int(sys.argv[2])) as server:
    print(flush=True)
    server.accept()[0].sendall(bytes(range(256)) * 400)
"""
CLIENT = """
import socket, sys
with socket.create_connection((sys.argv[1], 179), 60) as client:
    assert client.makefile("rb").read() == bytes(range(256)) * 400
"""


def tcp_between_two_taps():
    """Only this process joins the two namespaces. Each pair of addresses replaces the last."""
    with closing(Tap()) as left, closing(Tap()) as right:
        for family, *ends in (2, "192.0.2.1", "192.0.2.2"), (10, "2001:db8::1", "2001:db8::2"):
            near, far = map(ip_address, ends)
            left.configure({near}, {far: near})
            right.configure({far}, {near: far})
            python, where = [sys.executable, "-I", "-S", "-c"], [str(near), str(family)]
            with subprocess.Popen(
                [*python, SERVER, *where], preexec_fn=left.enter, stdout=subprocess.PIPE
            ) as server:
                assert server.stdout.readline()
                client = subprocess.Popen([*python, CLIENT, *where], preexec_fn=right.enter)
                while client.poll() is None:
                    select.select([left.descriptor, right.descriptor], [], [], 0.05)
                    for source, sink in (left, right), (right, left):
                        for packet in source.read(100):
                            sink.write(packet)
                server.kill()
            assert client.returncode == 0
        shown = subprocess.check_output("ip address; ip route", shell=True, preexec_fn=left.enter)
        assert b"2001:db8::1" in shown and b"192.0.2." not in shown


def test_tcp_on_port_179_crosses_a_tap_and_nothing_is_left_open():
    before = os.listdir("/proc/self/fd")
    tcp_between_two_taps()
    assert os.listdir("/proc/self/fd") == before


def _as_nobody():
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)


@pytest.mark.skipif(os.geteuid() != 0, reason="the test above has run without root")
def test_it_needs_no_root():
    probe = ["unshare", "--user", "--net", "sh", "-c", '"$0" -I -S "$1" 2>&1 | grep -q IndexError']
    program = sys.modules["p4mpls.system.unshared"].__file__
    if subprocess.run([*probe, sys.executable, program], preexec_fn=_as_nobody).returncode:
        pytest.skip("needs user namespaces, and a Python and a checkout that any user may read")
    script = "import test_taps as t; t._as_nobody(); t.tcp_between_two_taps()"
    subprocess.run([sys.executable, "-c", script], cwd=os.path.dirname(__file__), check=True)


def test_the_error_where_no_namespace_may_be_made():
    """The limit is that of a user namespace of the test's own."""
    limit = 'echo 0 >/proc/sys/user/max_net_namespaces && exec "$0" -c "$1"'
    script = "from p4mpls.system.taps import Tap; Tap()"
    command = ["unshare", "--map-root-user", "sh", "-c", limit, sys.executable, script]
    done = subprocess.run(command, capture_output=True, text=True)
    if "Traceback" not in done.stderr and done.returncode:
        pytest.skip(f"needs a user namespace whose limits can be set: {done.stderr}")
    assert "P4mplsError: cannot make a network namespace" in done.stderr
    assert "needs root, or" in done.stderr
