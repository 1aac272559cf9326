"""Who may use REST and the switches: tokens, foreign sites, and TLS."""

import os
import shutil
import subprocess

import pytest

from p4mpls.system.processes import switch_process
from rig import switch
from running import Controller, at, write_switches
from support import assert_refused, p4mpls, wait_for, write_network

TOKEN = "a-long-secret-7391"


def test_a_token_guards_all_but_health_and_the_page(tmp_path):
    file = write_network(tmp_path / "n.json", switch())
    with Controller(file, environment={"P4MPLS_TOKEN": TOKEN}) as api:
        document = api.get("/openapi.json", authorization=f"Bearer {TOKEN}", host="pe.example")
        guarded = [(m.upper(), p) for p, item in document["paths"].items() for m in item]
        guarded.remove(("GET", "/healthz"))
        guarded.remove(("GET", "/readyz"))
        guarded += [("GET", path) for path in ("/openapi.json", "/static/../v1/network", "/x")]
        for method, path in guarded:
            for given in ("", TOKEN, f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer \xe9"):
                refusal = api.call(method, path, status=401, authorization=given)
                assert TOKEN[:-1] not in str(refusal)
        assert api.get("/healthz") == {"status": "ok"}
        assert "<title>" in api.get("/") and "fetch" in api.get("/static/common.js")
        assert_refused(p4mpls("show", "routes", "--url", api.url), "P4MPLS_TOKEN")
        shown = p4mpls("show", "routes", "--url", api.url, env=os.environ | {"P4MPLS_TOKEN": TOKEN})
        assert "10.2.0.0/24" in shown.stdout
    kept = b"".join(path.read_bytes() for path in (api.log, *api.state.iterdir()))
    assert TOKEN[:-1].encode() not in kept


def test_without_a_token_other_sites_are_refused(tmp_path):
    with Controller(write_network(tmp_path / "n.json", switch())) as api:
        for host in ("pe.example", "localhost.example:80", "127.0.0.1.example", ""):
            assert "Host" in api.get("/v1/network", status=403, host=host)["error"]
        for origin in ("http://pe.example", "null", "http://127.0.0.1:1"):
            assert "Origin" in api.call("POST", "/v1/changes", [], 403, origin=origin)["error"]
        for host in ("localhost:1", "[::1]:1", "127.0.0.1"):
            api.get("/v1/network", host=host, origin=f"http://{host}")


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """`server` and `client` are signed by `ca`; `stranger` is not."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("keys")
    for name in ("ca", "stranger", "server", "client"):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.pem"
        if name in ("server", "client"):
            command += " -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false"
            command += " -addext subjectAltName=IP:127.0.0.1"
        else:
            command += " -addext keyUsage=keyCertSign,digitalSignature"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


def test_rest_over_tls(keys, tmp_path):
    file, cert = write_network(tmp_path / "n.json", switch()), ("--tls-cert", keys / "server.pem")
    with Controller(file, *cert, "--tls-key", keys / "server.key") as api:
        show = ("show", "tunnels", "--url", api.url, "--ca")
        assert "mpls-udp" in p4mpls(*show, keys / "ca.pem").stdout
        assert_refused(p4mpls(*show, keys / "stranger.pem"), "certificate")
    assert_refused(p4mpls("run", file, *cert, "--tls-key", keys / "ca.key"), "ca.key", "its key")


def test_both_ends_of_p4runtime_check_the_other(keys):
    extra = [f"--tls-{o}={keys / n}" for o, n in (("cert", "server.pem"), ("key", "server.key"))]
    extra.append(f"--tls-ca={keys / 'ca.pem'}")
    with switch_process("builtin", "127.0.0.1:0", {}, keys / "s.log", extra=extra) as process:
        said = wait_for(lambda: "serves" in (t := process.log.read_text()) and t, "the switch")
        address = next(word.rstrip(",.") for word in said.split() if word.startswith("127."))
        good = {"ca": "ca.pem", "cert": "client.pem", "key": "client.key"}
        bad = {
            "clear": {},
            "nameless": {"tls": {"ca": "ca.pem"}},
            "stranger": {"tls": good | {"cert": "stranger.pem", "key": "stranger.key"}},
            "wary": {"tls": good | {"ca": "stranger.pem"}},
        }
        for name, reach in (bad | {"good": {"tls": good}}).items():
            file = write_switches(keys / "n.json", s=at(address, switch(), **reach))
            with Controller(file, name=name) as api:
                if name in bad:
                    assert "UNAVAILABLE" in wait_for(lambda: api.status()["trouble"], name)
                    assert "ready" not in api.log.read_text()
                else:
                    api.in_sync()
                    secret = (keys / "client.key").read_text().splitlines()[1]
                    assert secret not in f"{api.get('/v1/network')}{api.log.read_text()}"
    file = write_switches(keys / "n.json", s=at(address, switch(), tls={"ca": "gone.pem"}))
    assert_refused(p4mpls("run", file, "--state", keys / "x", "--listen", "0"), "gone.pem")
