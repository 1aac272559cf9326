"""`p4mpls run`, against switches that come and go."""

import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from p4mpls import agent as agent_module
from p4mpls import loops
from p4mpls.controller import agents_for, in_background
from p4mpls.model.load import load
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.session import connect
from p4mpls.processes import switch_process
from p4mpls.reconciler import Update
from rig import switch
from support import P4MPLS, TARGETS, assert_refused, p4mpls, planned, wait_for, write_network


class Site:
    def __init__(self, folder, target):
        self.folder, self.target, self.address = folder, target, f"unix:{folder}/s"

    def switch(self):
        return switch_process(self.target, self.address, {}, self.folder / "switch.log")

    def file(self, config, **reach):
        config = config | {"p4runtime": {"address": self.address, **reach}}
        return write_network(self.folder / "net.json", config)

    @contextmanager
    def controller(self, config, name="log", **reach):
        """Yields a function that waits for words in the log, and returns the log."""
        log = self.folder / name

        def says(words, times=1):
            wait_for(lambda: log.read_text().count(words) >= times, repr(words))
            return log.read_text()

        with log.open("w") as output:
            process = subprocess.Popen([*P4MPLS, "run", self.file(config, **reach)], stderr=output)
        try:
            yield says
        finally:
            process.terminate()
            assert process.wait(30) == 0
        assert "Traceback" not in log.read_text()

    def tables(self):
        async def read():
            async with connect(self.address, 1, Codec(planned(switch())[1])) as session:
                return await session.read()

        return loops.run(read())


@pytest.fixture(params=TARGETS)
def site(request, tmp_path_factory):
    return Site(tmp_path_factory.mktemp("run"), request.param)


def test_it_waits_for_a_switch_and_programs_it_again_after_a_restart(site):
    with site.controller(switch()) as says:
        says("waiting for")
        for start in (1, 2):
            with site.switch():
                assert says("ready", start).count("pipeline set") == start
                assert site.tables() == planned(switch())[0].entries


def test_a_new_controller_changes_only_what_differs(site):
    with site.switch():
        with site.controller(switch()) as says:
            says("ready")
        for config, writes in ((switch(), 0), (switch(ttl=9), 1)):
            with site.controller(config) as says:
                log = says("ready")
            assert f"({writes} written)" in log and "pipeline set" not in log
        assert_refused(p4mpls("run", site.file(switch(ttl=256))), "net.json:", "'256'")
        assert site.tables() == planned(switch(ttl=9))[0].entries


def test_the_newer_controller_leads_until_it_ends(site):
    with site.switch(), site.controller(switch(), "old") as old:
        old("ready")
        with site.controller(switch(ttl=9), "new") as new:
            new("ready")
            old("standing by")
            assert site.tables() == planned(switch(ttl=9))[0].entries
        old("ready", 2)
        assert site.tables() == planned(switch())[0].entries


def test_a_wrong_device_id_is_named(site):
    with site.switch(), site.controller(switch(), device_id=7) as says:
        assert "ready" not in says("device")


def test_the_audit_repairs_a_table(site, monkeypatch):
    monkeypatch.setattr(agent_module, "AUDIT_SECONDS", 0.05)
    agents = agents_for(load(site.file(switch())))
    wanted = agents["s"].plan.entries
    with ExitStack() as stack:
        stack.enter_context(site.switch())
        stack.enter_context(in_background(agents))
        victim = next(key for key in wanted if key.table == "label")
        damage = agents["s"].session.write([Update(victim, wanted[victim], None)])
        assert loops.run_in_background(damage) == {}
        wait_for(lambda: agents["s"].reconciler.writes == len(wanted) + 1, "the repair")
        assert site.tables() == wanted


def test_a_switch_needs_an_address(tmp_path):
    assert_refused(
        p4mpls("run", write_network(tmp_path / "n.json", switch())), "'s' needs p4runtime"
    )
