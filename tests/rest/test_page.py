"""The two web pages, in Chromium. The screenshots are left in build/."""

import base64
import itertools
import json
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest

from pseudowire_rig import wired
from rig import switch
from running import Controller, at, needs_own_network, write_switches
from support import AS_ROOT, P4MPLS, ROOT, needs_mininet, wait_for

pytestmark = [
    needs_own_network,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium"),
]


class Browser:
    """Speaks the DevTools protocol over a pipe."""

    def __init__(self, process):
        self._process, self._numbers, self._rest, self._session = (
            process,
            itertools.count(),
            b"",
            {},
        )
        self.complaints = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Log.enable"), self.call("Runtime.enable")

    def call(self, method, **parameters):
        message = {"id": next(self._numbers), "method": method, "params": parameters}
        self._process.stdin.write(json.dumps(message | self._session).encode() + b"\0")
        while True:
            while b"\0" not in self._rest:
                more = self._process.stdout.read(1 << 20)
                assert more, "Chromium ended"
                self._rest += more
            text, _, self._rest = self._rest.partition(b"\0")
            if (reply := json.loads(text)).get("id") == message["id"]:
                return reply["result"]
            if reply.get("method") in ("Log.entryAdded", "Runtime.exceptionThrown"):
                self.complaints.append(str(reply["params"]))

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression)["result"].get("value")

    def shows(self, selector, words):
        def found():
            text = self.value(f"document.querySelector({selector!r})?.textContent") or ""
            return words in text and text

        return wait_for(found, f"{words!r} in {selector}")

    def screenshot(self, name):
        data = self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]
        (ROOT / "build").mkdir(exist_ok=True)
        (ROOT / "build" / name).write_bytes(base64.b64decode(data))


@contextmanager
def group(command, **options):
    with subprocess.Popen(command, start_new_session=True, bufsize=0, **options) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def browser(tmp_path):
    options = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --window-size=1280,900"
    command = f"exec chromium {options} --no-proxy-server --remote-debugging-pipe 3<&0 4>&1 >&2"
    environment = {"HOME": tmp_path, "TMPDIR": tmp_path.parent, "PATH": os.environ["PATH"]}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with group(["sh", "-c", command], env=environment, **pipes) as process:
        yield Browser(process)


@needs_mininet
def test_the_page_of_a_lab_shows_its_traffic(browser):
    script = "h1 ping -c 1 -w 3 -M do -s 1472 10.2.0.1 >&2; echo $P4MPLS_URL; ping -qi .02 10.2.0.2"
    with group(
        [*AS_ROOT, *P4MPLS, "lab", "two-sites", "--run", script], stdout=subprocess.PIPE
    ) as lab:
        url = next(line for line in lab.stdout if line.startswith(b"http")).decode().strip()
        browser.call("Page.navigate", url=url)
        browser.shows("#summary", "2 of 2 switches in sync")
        assert "pe2" in browser.shows("#drawing", "pe1")
        browser.shows("#drops", "too big")
        assert "10.1.0.1 → 10.2.0.1" in browser.shows("#errors", "MTU 1468")
        rates = "[...document.querySelectorAll('#tunnels tr')].map(row => row.innerText).join('|')"

        def rate(tunnel):
            cells = next(r for r in browser.value(rates).split("|") if f"pe1\t{tunnel}\t" in r)
            return cells.split("\t")[6]

        wait_for(lambda: rate("gre") not in ("0", "\N{EN DASH}") and rate("ip") == "0", "rates")
        browser.screenshot("page.png")
        browser.call("Page.navigate", url=f"{url}/docs")
        browser.shows("main", "/v1/revisions/{n}/rollback")
        browser.screenshot("docs.png")
        assert browser.complaints == []


def test_the_page_says_why_a_tunnel_is_down_and_gives_both_sizes(browser, tmp_path):
    config = switch(description="Circuit <b>4711</b>") | {"description": "Rack <i>7</i>"}
    config["interfaces"]["core"] |= {"neighbors": {}, "description": "<img src=x> uplink"}
    config["interfaces"]["ge-0/0/0.100"] = config["interfaces"].pop("core")
    config["interfaces"]["west"]["enabled"] = False
    config["tunnels"]["off"] = config["tunnels"]["t"] | {"remote": "10.255.0.8", "enabled": False}
    file = write_switches(tmp_path / "n.json", **{"oslo/pe:1": config})
    with Controller(file) as api:
        browser.call("Page.navigate", url=api.url)
        browser.shows("#tunnels", "down: gateway 172.16.2.2 on ge-0/0/0.100 is unresolved")
        browser.shows("#tunnels", "10.255.0.8disabled")
        browser.shows("#ports", "west (disabled)")
        titles, cells = browser.value(
            "[...document.querySelectorAll('#tunnels tr.bad, #tunnels tr:first-child')]"
            ".map(row => row.innerText).join('|')"
        ).split("|")
        shown = dict(zip(titles.split("\t"), cells.split("\t"), strict=True))
        assert shown["Path MTU (outer packet)"] == "1500"
        assert shown["Tunnel MTU (fits inside)"] == "1472"
        assert shown["Description"] == "Circuit <b>4711</b>"
        browser.shows("#drawing", "path MTU 1500 · tunnel MTU 1472")
        browser.shows("#switches", "Rack <i>7</i>")
        browser.shows("#ports", "<img src=x> uplink")
        browser.screenshot("page-down.png")
        assert browser.value("document.querySelectorAll('img, b, i').length") == 0
        assert browser.complaints == []


def test_the_page_shows_a_pseudowire(browser, tmp_path):
    config = wired(description="To the <b>bank</b>")
    with Controller(write_switches(tmp_path / "n.json", s=config)) as api:
        browser.call("Page.navigate", url=api.url)
        assert "To the <b>bank</b>" in browser.shows("#wired:not([hidden])", "site101tup")
        tunnel = config["tunnels"]["t"] | {"enabled": False}
        api.call("PUT", "/v1/switches/s/tunnels/t", tunnel)
        browser.shows("#pseudowires tr.bad", "down: tunnel 't' is disabled")
        assert browser.complaints == []


def test_the_page_asks_for_the_token_and_keeps_text_as_text(browser, tmp_path):
    markup = "<img/src=x><b>bold"
    file = write_switches(tmp_path / "n.json", s=at(f"unix:{markup}", switch()))
    with Controller(file, environment={"P4MPLS_TOKEN": "secret"}) as api:
        browser.call("Page.navigate", url=api.url)
        browser.shows("#summary", "needs its token")
        for token, words in (("wrong", "is wrong"), ("secret", "0 of 1 switches")):
            browser.value(f"token.value = {token!r}; token.form.requestSubmit()")
            browser.shows("#summary", words)
        browser.shows("#switches", markup)
        assert browser.value("document.querySelectorAll('img, b').length") == 0
    browser.shows("#summary", "does not answer")
