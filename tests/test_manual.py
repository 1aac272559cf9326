"""The manual's links and file names lead somewhere, and its routing examples do what it says."""

import re
from ipaddress import ip_address

import pytest

from p4mpls.check.load import load
from p4mpls.rib.rib import Rib
from support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
# What a page's file names may be relative to.
FOLDERS = ("", "controller", "controller/p4mpls", "softswitch/p4mpls_switch", "p4src", "tests")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@each_page
def test_source_files_are_where_the_page_says(page):
    names = re.findall(r"`([\w/]+\.(?:py|p4|c|sh))`", prose(page))
    paths = [name for name in names if "/" in name]
    assert [n for n in paths if not any((ROOT / each / n).exists() for each in FOLDERS)] == []


@pytest.mark.parametrize(
    "switch, vrf, gateway, labels",
    [("pe1", "red", "10.3.0.2 on core", (16002, 200)), ("vm", "default", "172.31.1.1 on eth0", ())],
)
def test_the_routing_examples(tmp_path, switch, vrf, gateway, labels):
    examples = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs/routing.md").read_text())
    (example,) = (each for each in examples if f"\n  {switch}:\n" in each)
    (tmp_path / "net.yaml").write_text(example)
    file = load(tmp_path / "net.yaml")
    (hop,) = Rib(switch, file.network.switches[switch]).hops_to(vrf, ip_address("203.0.113.1"))
    assert (file.warnings, str(hop.way), hop.labels) == ([], gateway, labels)
