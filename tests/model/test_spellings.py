"""Values as routers spell them, descriptions, and faulty values of any size."""

import copy
import json
import re

import pytest

from p4mpls.check.load import load, validate, validate_form
from p4mpls.model import source
from p4mpls.model.dump import as_yaml, dump
from p4mpls.model.faults import FaultyNetwork
from p4mpls.model.network import Route
from p4mpls.service.objects import Objects, split_network
from p4mpls.service.paths import restore

ENDS = {"local": "10.255.0.1", "remote": "10.255.0.2"}
NETWORK = {
    "version": 1,
    "switches": {
        "s": {
            "p4runtime": {"address": "127.0.0.1:9559", "tls": {"ca": "ca.pem"}},
            "loopbacks": ["10.255.0.1"],
            "interfaces": {
                "core": {
                    "port": 1,
                    "mac": "02:00:00:00:00:ab",
                    "mpls": True,
                    "addresses": ["192.0.2.1/24", "2001:db8::1/64"],
                    "neighbors": {"192.0.2.2": "02:00:00:00:00:02"},
                },
                "site": {"port": 2, "vrf": "red", "ppp": {"role": "server"}},
            },
            "tunnels": {
                "t": {"type": "mpls-gre", **ENDS, "key": 1, "dscp": 1, "rate_limit": 1},
                "e": {
                    "type": "mpls-ip",
                    **ENDS,
                    "esp": {
                        "send": {"spi": 256, "env": "OUT"},
                        "receive": [{"spi": 257, "file": "in.key"}],
                    },
                },
            },
            "routes": [
                {"prefix": "10.0.0.0/8", "via": "192.0.2.2", "push": [16]},
                {"prefix": "10.9.0.0/16", "paths": [{"via": "192.0.2.2"}]},
            ],
            "labels": {"100": {"swap": [101], "via": "192.0.2.2"}},
            "label_spaces": {"up": {"16": {"pop": True}}},
            "icmp": {"rate": 5},
        }
    },
    "vpns": {"red": {"type": "mpls-ip", "sites": [{"switch": "s", "local": "10.255.0.1"}]}},
    "lab": {
        "hosts": {
            "h": {
                "interfaces": {"eth0": ["192.0.2.2/24"]},
                "routes": [{"prefix": "0.0.0.0/0", "via": ["192.0.2.1"]}],
            }
        },
        "links": [["h.eth0", "s.core"]],
    },
}
SWITCH = ("switches", "s")
CORE, TUNNEL = (*SWITCH, "interfaces", "core"), (*SWITCH, "tunnels", "t")
ROUTE, LABEL = (*SWITCH, "routes", 0), (*SWITCH, "labels", "100")


def at(data, path):
    for step in path:
        data = data[step]
    return data


def edited(path, keys):
    data = copy.deepcopy(NETWORK)
    at(data, path).update(keys)
    return data


def places(value, path=()):
    yield path, value
    items = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value) if isinstance(value, list) else items:
        yield from places(item, (*path, key))


def test_the_network_that_is_edited_here_is_valid_and_plain():
    network, faults = validate(NETWORK)
    assert [fault for fault in faults if not fault.warning] == []
    assert dump(network) == NETWORK


@pytest.mark.parametrize(
    "path, key, spelt, plain",
    [
        (ROUTE, "prefix", "Default", "0.0.0.0/0"),
        (ROUTE, "prefix", "default6", "::/0"),
        (ROUTE, "prefix", "0/0", "0.0.0.0/0"),
        (ROUTE, "prefix", "0.0.0.0 0.0.0.0", "0.0.0.0/0"),
        (ROUTE, "prefix", "172.16/12", "172.16.0.0/12"),
        (ROUTE, "prefix", "10.1.0.0  255.255.0.0", "10.1.0.0/16"),
        (ROUTE, "prefix", "10.1.0.0/255.255.0.0", "10.1.0.0/16"),
        (ROUTE, "prefix", "10.1.0.0 netmask 255.255.0.0", "10.1.0.0/16"),
        (ROUTE, "prefix", "10.1.0.0 /16", "10.1.0.0/16"),
        (ROUTE, "push", "16005/200", [16005, 200]),
        (ROUTE, "push", ["17/18", 19], [17, 18, 19]),
        (ROUTE, "push", "router-alert/100/explicit-null", [1, 100, 0]),
        (LABEL, "swap", "implicit-null", [3]),
        (LABEL, "swap", ["imp-null"], [3]),
        (LABEL, "swap", "ImplNull", [3]),
        (LABEL, "swap", "exp-null", [0]),
        (LABEL, "swap", "IPv6 Explicit Null", [2]),
        (LABEL, "swap", "ipv6-explicit-null", [2]),
        (TUNNEL, "dscp", "EF", 46),
        (TUNNEL, "dscp", "af41", 34),
        (TUNNEL, "dscp", "AF13", 14),
        (TUNNEL, "dscp", "CS6", 48),
        (TUNNEL, "dscp", "BE", 0),
        (TUNNEL, "dscp", "voice-admit", 44),
        (TUNNEL, "key", "0.0.1.2", 258),
        (TUNNEL, "key", "255.255.255.255", 2**32 - 1),
        (TUNNEL, "type", "MPLSoUDP", "mpls-udp"),
        (TUNNEL, "type", "mpls_in_gre", "mpls-gre"),
        (TUNNEL, "type", "IP-in-IP", "ipip"),
        (TUNNEL, "remote", "10.255.0.0 255.255.255.0", "10.255.0.0/24"),
        (TUNNEL, "rate_limit", "500k", 0.5),
        (TUNNEL, "rate_limit", "2.5 Gbit/s", 2500),
        (CORE, "addresses", "192.0.2.1 255.255.255.0", ["192.0.2.1/24"]),
        (CORE, "addresses", "192.0.2.1/255.255.255.252", ["192.0.2.1/30"]),
        (CORE, "mac", "0200-0000-00AC", "02:00:00:00:00:ac"),
        (CORE, "mac", "020000-0000ac", "02:00:00:00:00:ac"),
        (CORE, "mac", "0200000000ac", "02:00:00:00:00:ac"),
        (CORE, "boundary", "enable", True),
        (SWITCH, "loopbacks", "10.255.0.1 255.255.255.255", ["10.255.0.1"]),
        (("lab", "hosts", "h", "routes", 0), "prefix", "default", "0.0.0.0/0"),
    ],
)
def test_a_spelling_dumps_as_the_plain_form(path, key, spelt, plain):
    network, faults = validate_form(edited(path, {key: spelt}))
    assert faults == []
    assert dump(network) == edited(path, {key: plain})


def test_default_follows_the_next_hop_and_a_zone_names_the_interface():
    zoned, plain = {"via": "fe80::1%ge-0/0/0.1"}, {"via": "fe80::1", "interface": "ge-0/0/0.1"}
    for spelt, meant in (
        (zoned, plain),
        (zoned | {"Interface": "ge-0/0/0.1"}, plain),
        ({"paths": [zoned, {"VIA": "2001::2"}]}, {"paths": [plain, {"via": "2001::2"}]}),
    ) * 2:  # The second time, each set of keys has been seen before.
        route = Route.model_validate({"prefix": "default", **spelt})
        assert dump(route) == {"prefix": "::/0", **meant}
    for hop in ({"tunnel": "t"}, {"via": "10.0.0.1%et-0:1"}):
        assert str(Route.model_validate({"prefix": "default", **hop}).prefix) == "0.0.0.0/0"


@pytest.mark.parametrize(
    "path, keys, words",
    [
        (ROUTE, {"prefix": "10.1.0.0 0.0.255.255"}, "wildcard mask; write the netmask 255.255.0.0"),
        (ROUTE, {"prefix": "10.1.0.0 255.0.255.0"}, "not contiguous"),
        (ROUTE, {"prefix": "10.1.0.1 255.255.0.0"}, "the prefix is 10.1.0.0/16"),
        (ROUTE, {"prefix": "10.1/24"}, "'10.1/24' is not a prefix"),
        (ROUTE, {"push": "implicit-null"}, "only as swap: [3]"),
        (ROUTE, {"push": "100//200"}, "'' is not a whole number"),
        (ROUTE, {"push": "100,200"}, "'100,200' is not a whole number"),
        (ROUTE, {"via": "fe80::1%core", "interface": "site"}, "another interface than 'site'"),
        (ROUTE, {"via": "fe80::1%gone"}, "no interface named 'gone'"),
        (ROUTE, {"via": "fe80::1%"}, "'fe80::1%' is not an IPv4 or IPv6 address"),
        (
            (*SWITCH, "routes", 1),
            {"prefix": "default", "paths": [{"via": "192.0.2.2"}, {"via": "2001:db8::2"}]},
            "both families",
        ),
        (TUNNEL, {"dscp": "AF44"}, "'AF44' is not a whole number from 0 to 63"),
        (TUNNEL, {"key": "0.0.1.256"}, "'0.0.1.256' is not a whole number"),
        (TUNNEL, {"rate_limit": "5 MBps"}, "'5 MBps' is not a number"),
        (TUNNEL, {"type": "udp"}, "'udp' is not one of"),
        (CORE, {"vrf": "../x"}, "'../x' is not a name"),
        (CORE, {"description": ["a"]}, "must be a single value"),
        (CORE, {"description": "\ud800"}, "no character"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(path, keys, words):
    _, faults = validate(edited(path, keys))
    (fault,) = (fault for fault in faults if not fault.warning)
    assert words in fault.cause


def stored(network):
    """The network, after a trip through the rows of a store."""
    rows = [(ref.path, item.text) for ref, item in split_network(network)]
    return Objects(restore(*row) for row in rows).network()


def test_every_object_keeps_its_description():
    data, by_name = (
        copy.deepcopy(NETWORK),
        "switches interfaces neighbors tunnels labels vpns hosts",
    )
    for path, value in list(places(data)):
        if isinstance(value, dict) and not {*path[-1:]} & {*by_name.split(), "label_spaces"}:
            value["description"] = f'<b>"{path}" #: 🌍\n\x85 é'
    network, faults = validate(data)
    assert [fault for fault in faults if not fault.warning] == []
    assert dump(network) == dump(stored(network)) == data
    assert dump(validate(source.parse(as_yaml(dump(network)))[0])[0]) == data
    plain = validate(NETWORK)[0]
    assert network == plain
    assert hash(network.switches["s"].routes) == hash(plain.switches["s"].routes)
    assert network != validate(edited(ROUTE, {"push": [17]}))[0]


def test_names_with_slashes_come_back_from_the_store():
    text = json.dumps({key: value for key, value in NETWORK.items() if key != "lab"})
    for name in ("s", "core", "t", "red", "up"):
        text = text.replace(f'"{name}"', f'"{name}-0/routes/0:1.100"')
    network, faults = validate(json.loads(text))
    assert [fault for fault in faults if not fault.warning] == []
    assert dump(stored(network)) == json.loads(text)


@pytest.mark.parametrize("huge", ["9" * 5000, "z" * 5000, "z." * 2500, ["99"] * 2500], ids=range(4))
def test_no_message_quotes_more_than_80_characters(tmp_path, huge):
    file, refused = tmp_path / "n.json", 0
    for (*parents, last), _ in list(places(NETWORK))[1:]:
        as_value, as_key = copy.deepcopy(NETWORK), copy.deepcopy(NETWORK)
        at(as_value, parents)[last] = huge
        is_key = isinstance(last, str) and isinstance(huge, str)
        if is_key:
            at(as_key, parents)[huge] = at(as_key, parents).pop(last)
        for data in (as_value, as_key)[: 1 + is_key]:
            file.write_text(json.dumps(data))
            with pytest.raises(FaultyNetwork) as caught:
                load(file)
            refused += 1
            lines = str(caught.value).replace(str(file), "").splitlines()
            assert max(map(len, lines)) < 400
            assert not any(re.search(r"[9z.', ]{90}", line) for line in lines)
    assert refused > 70


@pytest.mark.parametrize("text", ["a: *X", "? X\n: 1\n? X\n: 2", "version: X", "X"])
def test_nor_does_one_about_the_text_itself(tmp_path, text):
    (tmp_path / "n.yaml").write_text(text.replace("X", "z" * 100_000))
    with pytest.raises(FaultyNetwork) as caught:
        load(tmp_path / "n.yaml")
    assert 0 < max(map(len, re.findall("z+", str(caught.value)))) <= 80


def test_cutting_a_value_short_shows_no_part_of_a_key():
    keys = {"esp": "x" * 40 + " " + "ab12" * 16}
    (fault,) = (f for f in validate(edited((*SWITCH, "tunnels", "e"), keys))[1] if not f.warning)
    assert "xxx" in fault.cause and "ab12" not in fault.cause
