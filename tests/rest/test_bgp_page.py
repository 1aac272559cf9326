"""BGP's peers and routes on the web page, in Chromium."""

from contextlib import closing, suppress

from test_page import browser, pytestmark  # noqa: F401

from bgp_by_hand import ByHand, reach, usual, vpn
from bgp_peers import free_port, needs_gobgpd
from bgp_rig import ODD, US, pe
from running import Controller, write_switches
from support import wait_for


@needs_gobgpd
def test_the_page_lists_peers_and_why_a_route_is_not_installed(browser, tmp_path):  # noqa: F811
    port = free_port(US)
    config = pe(port, odd={"address": ODD, "description": "<b>far</b>"})

    def connect():
        with suppress(ConnectionError):
            return ByHand(ODD, US, port)

    with (
        Controller(write_switches(tmp_path / "n.json", s=config)) as api,
        closing(wait_for(connect, "the speaker")) as peer,
    ):
        wait_for(lambda: 'established{peer="odd",switch="s"} 1' in api.get("/metrics"), "a session")
        peer.update(usual() + reach(vpn("10.3.0.0/24") + vpn("10.4.0.0/24", 7)))
        wait_for(lambda: api.status()["bgp"]["peers"][0]["installed"], "the routes")
        assert "p4mpls_bgp_peer_flaps_total" in api.get("/metrics")
        browser.call("Page.navigate", url=api.url)
        assert "<b>far</b>" in browser.shows("#peers", "established")
        assert "10.3.0.0/24" not in browser.shows("#learned", "its label, 7, is reserved")
        browser.screenshot("page-bgp.png")
        assert browser.value("document.querySelectorAll('b, #bgp[hidden]').length") == 0
        assert browser.complaints == []
