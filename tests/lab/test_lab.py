import os
import pty
import select
import signal
import subprocess
import time
import uuid
from contextlib import suppress
from pathlib import Path

import pytest

from p4mpls.check.load import load
from p4mpls.demo.replayed import replayed_demo
from p4mpls.lab import catalogue
from p4mpls.model.faults import FaultyNetwork
from support import AS_ROOT, P4MPLS, TARGETS, assert_refused, needs_mininet, p4mpls, wait_for

TWO_SITES = catalogue.find("two-sites").read_text()


class Traces:
    """Finds what a lab has left. All its processes inherit a mark in their environment."""

    def __init__(self, folder):
        self.folder, self.mark = folder, uuid.uuid4().hex
        self.env = os.environ | {
            "LAB_MARK": self.mark,
            "TMPDIR": str(folder),
            "HOME": str(folder.parent),
        }
        self.env["XDG_CACHE_HOME"] = os.environ.get(
            "XDG_CACHE_HOME", os.path.expanduser("~/.cache")
        )

    def processes(self):
        found = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                found += [path.parent.name] * (self.mark.encode() in path.read_bytes())
        return found

    def start(self, *arguments, **options):
        command = [*AS_ROOT, *P4MPLS, "lab", *arguments]
        return subprocess.Popen(command, env=self.env, stdout=subprocess.PIPE, text=True, **options)

    def run(self, *arguments, **options):
        return p4mpls("lab", *arguments, prefix=AS_ROOT, env=self.env, **options)


@pytest.fixture
def lab(tmp_path):
    """A link or a namespace of the lab's lasts only as long as one of its processes."""
    (tmp_path / "tmp").mkdir()
    traces, links = Traces(tmp_path / "tmp"), set(os.listdir("/sys/class/net"))
    yield traces
    assert traces.processes() == [] and list(traces.folder.iterdir()) == []
    assert set(os.listdir("/sys/class/net")) == links


def test_list():
    done = p4mpls("lab", "--list")
    assert done.returncode == 0 and "\ntwo-sites      Two sites" in done.stdout
    assert_refused(p4mpls("lab", "three-sites"), "'three-sites'", "two-sites")
    assert_refused(p4mpls("lab"), "two-sites")


@pytest.mark.parametrize("name", catalogue.labs())
def test_a_shipped_lab_draws_no_warning(name):
    assert load(catalogue.find(name)).warnings == []


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("[h1.eth0, pe1.site]", "[h1.eth0, pe1.sight]", "pe1 has no interface named 'sight'"),
        ("[h1.eth0, pe1.site]", "[h1.eth0, pe9.site]", "no switch, host or router named 'pe9'"),
        ("[h1.eth0, pe1.site]", "[h1.eth0, pe1.core]", "more than one link"),
        ("[h1.eth0, pe1.site]", "[h1.eth0]", "not two ends"),
        ("    - [h1.eth0, pe1.site]\n", "", "no link has this interface"),
        ("via: 10.1.0.254, source: 10.1.0.1", "via: 10.9.0.254", "no connected subnet"),
        ("source: 10.1.0.1}", "source: 10.1.0.9}", "not this machine's address"),
        ("  links:", "  mtus: {r1.eth9: 1300}\n  links:", "'r1.eth9' is no end of a link"),
        ("core: {port: 2,", "core: {port: 1, vlan: 5,", "shares port 1 with 'site'"),
        ("h1", "h1+x", "a node's name is"),
        ("h1", "pe2", "another node is named 'pe2'"),
    ],
)
def test_a_faulty_lab(tmp_path, old, new, words):
    (tmp_path / "lab.yaml").write_text(TWO_SITES.replace(old, new))
    with pytest.raises(FaultyNetwork, match=words):
        load(tmp_path / "lab.yaml")


@needs_mininet
@pytest.mark.parametrize(
    "command, status, output",
    [
        ("h1 ping -c 1 h2", 0, "from 10.2.0.1"),
        ("h1 echo 'a # b'; sleep 100 >/dev/null 2>&1 & exit 7", 7, "a # b"),
        ("pingall", 0, "0% dropped"),
        ("sh exit 3", 3, ""),
        ("nodes", 0, "h1 h2 pe1 pe2 r1 r2 r3 r4"),
        ("link h1 h9 down", 1, "h9"),
        ("h9 true", 127, "h9"),
    ],
)
def test_run_returns_the_status(lab, command, status, output):
    done = lab.run("two-sites", "--run", command)
    assert done.returncode == status and output in done.stdout + done.stderr, done.stderr


@needs_mininet
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", catalogue.labs())
def test_a_labs_own_checks_hold(lab, name, target):
    if (name, target) == ("bgp-vpn", "bmv2"):
        pytest.skip("its link cut needs the state of ports, which BMv2 does not report")
    done = lab.run(name, "--check", "--target", target)
    assert done.returncode == 0 and " held, 0 did not" in done.stderr, done.stdout + done.stderr


@needs_mininet
def test_a_check_fails_when_a_vpn_leaks(lab, tmp_path):
    text = (
        catalogue.find("two-vpns")
        .read_text()
        .replace("pop: true, vrf: blue}", "pop: true, vrf: red}")
    )
    (tmp_path / "lab.yaml").write_text(text.replace("-w 10", "-w 2"))
    done = lab.run(tmp_path / "lab.yaml", "--check")
    assert done.returncode == 1 and "2 did not" in done.stderr, done.stdout + done.stderr


@needs_mininet
def test_a_cut_link_fails_pingall_and_heals(lab):
    script = "link pe1 r1 down\npingall 1\nlink pe1 r1 up\nh1 ping -c 1 -w 20 10.1.0.254\n"
    done = lab.run("two-sites", input=script)
    assert done.returncode == 1 and "100% dropped" in done.stderr and "1 received" in done.stdout


@needs_mininet
def test_two_at_once(lab, tmp_path):
    meet = f"touch {tmp_path}/%s; until [ -e {tmp_path}/%s ]; do sleep 0.1; done; ping -c 1 h2"
    both = [
        lab.start("two-sites", "--run", f"h1 {meet % names}") for names in (("a", "b"), ("b", "a"))
    ]
    assert ["1 received" in each.communicate(timeout=120)[0] for each in both] == [True, True]


@needs_mininet
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_ends_all_of_it(lab, number):
    with lab.start("two-sites", "--run", "h1 echo up; sleep 100") as process:
        assert process.stdout.readline() == "up\n" and len(lab.processes()) > 10
        process.send_signal(number)
        assert process.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
    wait_for(lambda: not lab.processes(), "the kernel to end the rest")


@needs_mininet
@pytest.mark.parametrize("ending, status", [(b"exit\n", 0), (b"\x04", 0), (b"\x03", 130)])
def test_the_prompt(lab, ending, status):
    """Started with SIGINT ignored, as a shell starts a job in the background."""
    ours, theirs = pty.openpty()
    command = [
        "env",
        "--ignore-signal=INT",
        "setsid",
        "--ctty",
        *AS_ROOT,
        *P4MPLS,
        "lab",
        "two-sites",
    ]
    process = subprocess.Popen(command, env=lab.env, stdin=theirs, stdout=theirs, stderr=theirs)

    def answer(seen, keys):
        text, deadline = b"", time.monotonic() + 60
        while seen not in text:
            assert time.monotonic() < deadline, text
            assert select.select([ours], [], [], 60)[0], text
            text += os.read(ours, 4096)
        os.write(ours, keys)

    try:
        answer(b"mininet> ", b"h1 ping -i 0.2 h2\n")
        answer(b"icmp_seq=2", b"\x03")  # This ends the ping, and not the lab.
        answer(b"mininet> ", b"sh echo $((6 * 7)); sleep 100\n")
        answer(b"42", b"\x03")  # Nor does it end the lab during any other command.
        answer(b"mininet> ", b"h1 exit\n")
        answer(b"mininet> ", b"noecho h1 read word; echo got $word\n")
        time.sleep(0.2)
        os.write(ours, b"this\n")
        answer(b"got this\r\r\nmininet> ", b"pingall\n")
        answer(b"0% dropped (2/2 received)\r\n", b"")
        time.sleep(0.5)  # Keys that come before the prompt are read by other rules.
        os.write(ours, ending)
        assert process.wait(30) == status
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)


@needs_mininet
def test_a_failure_half_way(lab, tmp_path):
    route = "        - {prefix: 10.255.0.1/32, via: 172.16.1.1}\n"
    (tmp_path / "lab.yaml").write_text(TWO_SITES.replace(route, route * 2))
    assert_refused(
        lab.run(tmp_path / "lab.yaml", "--run", "pingall"), "r1", "10.255.0.1/32", "exists"
    )
    lab.env |= {"CC": "gone", "XDG_CACHE_HOME": str(tmp_path)}
    assert_refused(lab.run("two-sites", "--run", "pingall"), "switch 'pe", "gcc")


@needs_mininet
@pytest.mark.parametrize("target", TARGETS)
def test_demo(target):
    done = p4mpls("demo", "--target", target, prefix=AS_ROOT)
    assert done.returncode == 0 and "21 checks held, 0 did not" in done.stdout, (
        done.stdout + done.stderr
    )


@pytest.mark.parametrize("old, new, status", [("", "", 0), ("200: {pop", "201: {pop", 1)])
def test_demo_without_root(tmp_path, capsys, old, new, status):
    (tmp_path / "lab.yaml").write_text(TWO_SITES.replace(old, new))
    assert replayed_demo(load(tmp_path / "lab.yaml"), "builtin", tmp_path) == status
    assert ("FAIL" in capsys.readouterr().out) == status
