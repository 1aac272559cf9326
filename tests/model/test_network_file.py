"""Network files as people save them, and faulty ones."""

import json
import re
import subprocess
import sys

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from p4mpls.check.load import load
from p4mpls.entries.planning import plan_switch
from p4mpls.model.faults import FaultyNetwork
from support import ROOT, assert_refused, p4mpls

CLEAN = """\
version: 1  # Genève
switches:
  pe:
    loopbacks: [10.255.0.1, "2001:db8:ff::a"]
    interfaces:
      site: {port: 1, mac: "10:20:30:40:50:59", vrf: red, addresses: [10.1.0.254/24]}
      core:
        port: 2
        mpls: true
        addresses: [192.0.2.1/24]
        neighbors: {192.0.2.2: "02:00:00:00:00:ab"}
    tunnels:
      t: {type: mpls-gre, local: 10.255.0.1, remote: 10.255.0.2}
    routes:
      - {prefix: 0.0.0.0/0, via: 192.0.2.2}
      - {prefix: 10.2.0.0/24, vrf: red, push: [200], tunnel: t}
    labels:
      100: {pop: true, vrf: red}
      300: {swap: [301], via: 192.0.2.2}
"""
AS_JSON = json.dumps(yaml.safe_load(CLEAN), indent="\t")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "net.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path)

    return read


def faults_of(read, content):
    with pytest.raises(FaultyNetwork) as caught:
        read(content)
    return [fault for fault in caught.value.faults if not fault.warning]


def edited(old, new, text=CLEAN):
    assert old in text
    return text.replace(old, new, 1)


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "json with tabs": AS_JSON,
    "json in utf-16": AS_JSON.encode("utf-16"),
    "unquoted": CLEAN.replace('"', ""),
    "upper-case values": CLEAN.replace("mpls-gre", "MPLS-GRE").replace("::a", "::A"),
    "upper-case keys": CLEAN.replace("port", "Port").replace("switches", "SWITCHES"),
    "yes": CLEAN.replace("true", "Yes"),
    "single values": CLEAN.replace("[200]", "200").replace("[192.0.2.1/24]", "192.0.2.1/24"),
    "quoted numbers": CLEAN.replace("[301]", '["301"]').replace("300:", '"300":'),
    "not octal": edited("100:", "0100:"),
    "with a point": edited("[200]", "[200.0]"),
    "hexadecimal": edited("[200]", "[0xC8]"),
    "windows mac": edited("02:00:00:00:00:ab", "02-00-00-00-00-AB"),
    "cisco mac": edited("02:00:00:00:00:ab", "0200.0000.00ab"),
    "merge": edited("{swap: [301], via: 192.0.2.2}", "{<<: &a {via: 192.0.2.2}, swap: [301]}"),
    "document markers": f"---\n{CLEAN}...\n",
    "defaults spelt out": edited("    labels:", "    ttl_mode: uniform\n    icmp:\n    labels:"),
    "default in capitals": edited("via: 192.0.2.2}", "via: 192.0.2.2, vrf: Default}"),
}


@pytest.mark.parametrize("form", SAME)
def test_it_means_the_same(read, form):
    assert read(SAME[form]).network.model_dump() == read(CLEAN).network.model_dump()


@pytest.mark.parametrize("name", ["no", "off", "1e3", "010", "2026-01-01"])
def test_a_name_stays_text(read, name):
    assert read(CLEAN.replace("red", name)).switch("pe").labels[100].vrf == name


TUNNEL = "remote: 10.255.0.2"
SIX = "t: {type: mpls-udp, local: '2001:db8:ff::a', udp_checksum: false, remote: "
# What is replaced, by what, the line at fault, and words of the cause.
FAULTY = [
    ("version: 1", "version: 2", 1, "'2'"),
    ("mpls: true", "mlps: true", 9, "unknown key 'mlps'; did you mean 'mpls'?"),
    ("mpls: true", "mpls: maybe", 9, "'maybe' is neither true nor false"),
    ("mpls: true", "PORT: 3", 9, "repeated"),
    ("mpls: true", "port: 3", 9, "repeated"),
    ("mpls: true", "vrf:", 9, "has no value"),
    ("mpls: true", "vrf: 'a b'", 9, "'a b' is not a name"),
    ("mpls: true", "mtu: 1500.5", 9, "'1500.5' is not a whole number from 68 to 16000"),
    ("port: 2", "port: 255", 8, "CPU port"),
    ("port: 2", "port: 511", 8, "from 0 to 510"),
    ("port: 2", "port: 1", 6, "'core' has port 1 too"),
    ("        port: 2\n", "", 7, "required"),
    ("10:20:30:40:50:59", "11:20:30:40:50:59", 6, "not a unicast MAC"),
    ("192.0.2.1/24", "192.0.2.1", 10, "needs a prefix length"),
    ("192.0.2.1/24", "192.0.2.255/24", 10, "broadcast"),
    ("mpls-gre", "vxlan", 13, "'vxlan' is not one of mpls-ip, mpls-gre, mpls-udp, ipip"),
    ("local: 10.255.0.1", "local: 10.1.0.254", 13, "'10.1.0.254' is no routable address"),
    (TUNNEL, "remote: '2001:db8::2'", 13, "IPv6, but local is IPv4"),
    (TUNNEL, "remote: 192.0.2.1", 13, "own address"),
    (TUNNEL, "remote: 10.255.0.0/30", 16, "only receives"),
    (TUNNEL, TUNNEL + ", dscp: 64", 13, "from 0 to 63, or inherit"),
    (TUNNEL, TUNNEL + ", vrf: red", 13, "ipip and gre only"),
    (TUNNEL, TUNNEL + ", udp_checksum: true", 13, "for mpls-udp"),
    ("mpls-gre", "ipip", 16, "ipip carries no labels"),
    ("    routes:", f"      u{SIX[1:]}'2001:db8::/64'}}\n    routes:", 14, "RFC 7510 3.1"),
    (
        "    routes:",
        f"      u: {{type: mpls-gre, local: 10.255.0.1, {TUNNEL}}}\n    routes:",
        14,
        "'t'",
    ),
    ("0.0.0.0/0, via: 192.0.2.2", "0.0.0.0/0, push: 20, tunnel: t", 13, "itself: t > t"),
    ("0.0.0.0/0, via: 192.0.2.2", "0.0.0.0/0", 15, "needs a next hop"),
    ("0.0.0.0/0", "127.1.0.0/16", 15, "reserved"),
    ("0.0.0.0/0, via", "10.2.0.0/24, vrf: red, interface: core, via", 16, "already has a route"),
    ("via: 192.0.2.2}", "via: 10.9.9.9}", 15, "'10.9.9.9' is on no connected subnet"),
    ("via: 192.0.2.2}", "via: 10.1.0.1}", 15, "add interface: site"),
    ("via: 192.0.2.2}", "via: 192.0.2.2, interface: cor}", 15, "no interface named 'cor'"),
    ("via: 192.0.2.2}", "via: 192.0.2.2, mtu: 1400}", 15, "needs push"),
    ("10.2.0.0/24", "10.2.0.1/24", 16, "the prefix is 10.2.0.0/24"),
    ("push: [200], ", "", 16, "needs push"),
    ("[200]", "[1048576]", 16, "'1048576' is not a whole number from 0 to 1048575"),
    ("[200]", "[21, 22, 23, 24, 25, 26, 27, 28, 29]", 16, "the most is 8"),
    ("[200]", "[3]", 16, "only as swap: [3]"),
    ("[200]", "[20, 1]", 16, "ends in label 1"),
    ("tunnel: t}", "tunnel: t, via: 192.0.2.2}", 16, "only one"),
    ("tunnel: t}", "tunnel: oslo}", 16, "no tunnel named 'oslo'"),
    ("100:", "15:", 18, "from 16 to 1048575"),
    ("300:", "0x64:", 19, "repeats '100'"),
    ("pop: true, ", "", 18, "either swap or pop"),
    ("[301], via: 192.0.2.2", "[301]", 19, "needs a next hop"),
    ("[301]", "[3, 20]", 19, "only as swap: [3]"),
    ("[301], via", "[301], vrf: red, via", 19, "no next hop"),
    ("{pop: true, vrf: red}", "pop", 18, "'pop' is not a map"),
    ("        port: 2", "\tport: 2", 8, "not tabs"),
    ("[301]", "[301", 19, "not valid YAML"),
    ("version: 1", "version:\xa01", 2, "line 1 has a no-break space"),
    ("[301]", "*gone", 19, "*gone"),
    ("[301]", "[" * 100, 19, "nested"),
    ("mpls: true", "mpls: \x01", 9, "0x1"),
    ("mpls: true", "vlan: 4095", 9, "from 1 to 4094"),
    ("mpls: true", "space: up", 9, "no label space named 'up'"),
    ("    labels:", "    max_initially_labeled: 67\n    labels:", 17, "not 0, or from 68"),
    (
        "    labels:",
        "    label_spaces: {up: {16: {swap: 17}}}\n    labels:",
        17,
        "needs a next hop",
    ),
    (TUNNEL, TUNNEL + ", key: 4294967296", 13, "from 0 to 4294967295"),
    ("mpls-gre", "mpls-ip, key: 0", 13, "'0' is for mpls-gre"),
    ("mpls-gre", "mpls-ip, sequence: true", 13, "'true' is for mpls-gre"),
    ("mpls-gre", "mpls-udp, upstream: true", 13, "needs a group"),
    (TUNNEL, TUNNEL + ", rate_limit: nan", 13, "'nan' is not a number"),
    (TUNNEL, TUNNEL + ", rate_limit: 0", 13, "from 0.001"),
    (TUNNEL, TUNNEL + ", interface: core", 13, "is for a group as remote"),
    (TUNNEL, "remote: 232.0.0.1, upstream: false", 13, "needs interface"),
    (TUNNEL, "remote: 232.0.0.1, interface: core", 13, "needs upstream: true or false"),
    (TUNNEL, "remote: 232.0.0.1, interface: site, upstream: no", 13, "not in the VRF 'default'"),
    (TUNNEL, "remote: 232.0.0.0/8", 13, "a range of groups"),
    ("local: 10.255.0.1", "local: 232.0.0.1, upstream: false", 16, "its local is a group"),
    ("0.0.0.0/0", "232.0.0.0/8", 15, "needs replicate"),
    ("0.0.0.0/0, via: 192.0.2.2", "224.0.0.5, replicate: {interface: core}", 15, "on one link"),
    ("0.0.0.0/0, via: 192.0.2.2", "0.0.0.0/0, replicate: {interface: core}", 15, "not multicast"),
    (
        "0.0.0.0/0, via: 192.0.2.2",
        "232.0.0.0/8, from: site, replicate: {interface: core}",
        15,
        "'red'",
    ),
    ("0.0.0.0/0,", "0.0.0.0/0, from: core,", 15, "for a route with replicate"),
    ("0.0.0.0/0,", "0.0.0.0/0, form: core,", 15, "did you mean 'from'?"),
    ("0, via: 192.0.2.2", "0, paths: []", 15, "needs 1 to 64"),
    ("0, via: 192.0.2.2", "0, paths: [{interface: core}]", 15, "'core' needs via"),
    ("0, via: 192.0.2.2", "0, paths: [{via: 192.0.2.2, weight: 0}]", 15, "from 1 to 65535"),
    ("0, via: 192.0.2.2", "0, push: 20, paths: {via: 192.0.2.2}", 15, "belongs in each path"),
    ("0, via: 192.0.2.2", "0, paths: [{via: 192.0.2.2}, {push: 20, tunnel: t}]", 13, "t > t"),
    ("swap: [301], via: 192.0.2.2", "paths: [{via: 192.0.2.2}]", 19, "either swap or pop"),
    ("swap: [301], via: 192.0.2.2", "replicate: [{pop: true}]", 19, "a branch needs a next hop"),
    (
        "swap: [301], via: 192.0.2.2",
        "replicate: {swap: 20, tunnel: t, upstream: yes}",
        19,
        "no via",
    ),
    ("[301],", "[301], payload: ethernet,", 19, "not one of ip, opaque"),
]


@pytest.mark.parametrize("old, new, line, words", FAULTY, ids=lambda value: str(value)[:24])
def test_one_fault_has_one_message(read, old, new, line, words):
    (fault,) = faults_of(read, edited(old, new))
    assert (fault.line, words in fault.cause) == (line, True), fault


def test_faults_of_form_and_of_meaning_are_reported_together(read):
    text = edited("0.0.0.0/0,", "0.0.0.0/33,", edited("tunnel: t}", "tunnel: x}"))
    text = edited("[301], via: 192.0.2.2", "[301], via: 10.9.9.9", edited("100:", "1:", text))
    assert [fault.line for fault in faults_of(read, text)] == [15, 16, 18, 19]


def test_json_has_lines_too(read):
    text = edited('"port": 2', '"port": 2, "port": 3', edited('"t"\n', '"x"\n', AS_JSON))
    lines = text.splitlines()
    found = [lines[fault.line - 1].strip() for fault in faults_of(read, text)]
    assert found == ['"port": 2, "port": 3,', '"tunnel": "x"']


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    "content, words",
    [
        ("", "empty"),
        ("- 1\n", "not a map"),
        (CLEAN.encode("latin-1"), "0xe8 is not valid UTF-8"),
        (CLEAN + "---\n" + CLEAN, "more than one"),
        (LAUGHS, "aliases expand"),
        ("version: 1\nswitches:\n", "no switch"),
        ('{"version": 1' + "0" * 5000 + ', "switches": {"s": {}}}', "whole number"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_file_that_is_no_network(read, content, words):
    (fault,) = faults_of(read, content)
    assert words in fault.cause


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("mpls-gre", "mpls-udp", "RFC 7510 6"),
        ("true, vrf: red", "true, vrf: Red", "'Red' has no interface, and no route"),
        ("red, push", "rde, push", "'rde' has no interface, and no label"),
        (
            TUNNEL,
            TUNNEL + ", mtu: 1283}\n    label_spaces: {a: {16: {swap: 17, tunnel: t}}",
            "1279 bytes",
        ),
        ("{192.0.2.2:", "{192.0.3.2:", "'192.0.3.2'"),
        (
            "    routes:",
            "    routes:\n      - {prefix: 192.0.2.0/24, via: 192.0.2.2}",
            "subnet of interface 'core'",
        ),
        ("0.0.0.0/0", "10.8.0.0/16", "no route to '10.255.0.2'"),
        (
            "    routes:",
            f"      a{SIX[1:]}'2001::1'}}\n      b{SIX[1:]}'2001::2'}}\n    routes:",
            "3.1",
        ),
    ],
)
def test_warnings(read, old, new, words):
    assert read(CLEAN).warnings == []
    (warning,) = read(edited(old, new)).warnings
    assert "warning" in warning and words in warning


def test_check(tmp_path):
    path = tmp_path / "[bold]net.yaml"
    assert_refused(p4mpls("check", path), path, "No such file")
    path.write_text(edited("mpls-gre", "mpls-udp"))
    done = p4mpls("check", path)
    assert done.returncode == 0 and f"{path}:13: warning: switches.pe.tunnels.t: " in done.stderr
    path.write_text(edited("[200]", "['\\e[2J']").replace("'", '"'))
    assert_refused(p4mpls("check", path), f"{path}:16: switches.pe.routes[1].push[0]: '\\x1b[2J'")
    path.write_text(edited("    labels:", "    p4runtime: {pipeline: gone}\n    labels:"))
    assert_refused(p4mpls("check", path), tmp_path / "gone")


def test_check_does_not_import_grpc(tmp_path):
    (tmp_path / "net.yaml").write_text(CLEAN)
    command = [sys.executable, "-X", "importtime", "-m", "p4mpls", "check", tmp_path / "net.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "pydantic" in done.stderr and "grpc" not in done.stderr


def places(value, path=()):
    yield path
    items = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value) if isinstance(value, list) else items:
        yield from places(item, (*path, key))


ANYTHING = st.recursive(
    st.sampled_from([None, True, 0, 2, 1.5, "", "t", "core", "10.255.0.1", "192.0.2.2", "::/0"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["port", "via", "Routes", "16", "", "paths", "pop"]), inner, max_size=2
        )
    ),
    max_leaves=3,
)
PLACES = list(places(json.loads(AS_JSON)))[1:]


@given(st.lists(st.tuples(st.sampled_from(PLACES), ANYTHING), min_size=1, max_size=2))
def test_any_edit_is_planned_or_explained(tmp_path_factory, edits):
    data = json.loads(AS_JSON)
    for (*parents, key), value in sorted(edits, key=lambda edit: -len(edit[0])):
        holder = data
        for parent in parents:
            holder = holder[parent]
        holder[key] = value
    path = tmp_path_factory.getbasetemp() / "edited.json"
    path.write_text(json.dumps(data, indent=1))
    try:
        file = load(path)
    except FaultyNetwork as error:
        assert all(fault.line and fault.cause for fault in error.faults)
    else:
        assert all(plan_switch(file, name)[0].entries for name in file.network.switches)


@pytest.mark.parametrize("page", ["README.md", "docs/labs.md", "docs/tofino.md"])
def test_the_manuals_examples_are_valid(read, page):
    (example,) = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / page).read_text())
    assert read(example).warnings == []
