from concurrent.futures import ThreadPoolExecutor

import pytest

from p4mpls_switch import compiler
from support import assert_refused, in_namespace, needs_namespaces, p4mpls


@needs_namespaces
@pytest.mark.parametrize(
    "scenario",
    [
        "links_come_and_go",
        "large_and_small_frames_keep_their_order",
        "it_listens_on_loopback_and_alone",
    ],
)
def test_on_interfaces(scenario):
    in_namespace(scenario)


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["--listen", "nowhere"], "'nowhere' is not HOST:PORT"),
        (["--listen", "localhost:70000"], "65535"),
        (["--listen", "unix:/no/such/folder/s"], "No such file"),
        (["-i", "eth0"], "PORT@INTERFACE"),
        (["-i", "511@eth0"], "0 to 510"),
        (["-i", "255@eth0"], "CPU port"),
        (["-i", "1@a", "-i", "1@b"], "port 1 is given twice"),
        (["-i", "1@a", "-i", "2@a"], "'a' is given twice"),
        (
            ["--listen", "0", "--merge", "3"],
            "port 3 is to merge TCP segments, but has no interface",
        ),
    ],
)
def test_bad_arguments(arguments, words):
    assert_refused(p4mpls("switch", *arguments), words)


def test_without_a_compiler_it_names_the_package(tmp_path):
    environment = {"PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    assert_refused(p4mpls("switch", "--listen", f"unix:{tmp_path}/s", env=environment), "gcc")


def test_the_cache_goes_by_content_and_heals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiler.load("int f(void) { return 1; }", "one").f() == 1
    (first,) = tmp_path.glob("p4mpls/*")
    with monkeypatch.context() as without_compiler:
        without_compiler.setenv("CC", "gone")
        assert compiler.load("int f(void) { return 1; }", "one").f() == 1
    assert compiler.load("int f(void) { return 2; }", "two").f() == 2
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    (tmp_path / "other/p4mpls").mkdir(0o700, parents=True)
    (tmp_path / "other/p4mpls" / first.name).write_bytes(b"damaged")
    assert compiler.load("int f(void) { return 1; }", "one").f() == 1


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "p4mpls").mkdir()
    (tmp_path / "p4mpls").chmod(0o777)
    assert compiler.load("int f(void) { return 3; }", "three").f() == 3
    assert list(tmp_path.glob("p4mpls/*")) == []


@pytest.mark.parametrize("command", ["check", "run", "replay", "switch", "lab", "demo"])
def test_help(command):
    done = p4mpls(command, "--help")
    assert done.returncode == 0 and f"Usage: p4mpls {command}" in done.stdout


@needs_namespaces
def test_a_path_leaves_while_its_port_is_down():
    in_namespace("a_path_leaves_while_its_port_is_down")


def test_switches_that_start_together_compile_once(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with caplog.at_level("INFO"), ThreadPoolExecutor(3) as pool:
        loaded = list(pool.map(compiler.load, ["int seven(void) { return 7; }"] * 3, "abc"))
    assert [each.seven() for each in loaded] == [7] * 3 and caplog.text.count("compiling") == 1
