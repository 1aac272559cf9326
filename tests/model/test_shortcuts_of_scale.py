"""The quick ways for large networks give what the ordinary ones do."""

import json
from ipaddress import ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p4mpls.model.dump import dump
from p4mpls.model.json_text import in_parts
from p4mpls.model.network import LabelEntry, Route
from p4mpls.model.plain_entries import PlainReader
from p4mpls.model.values import read_prefix

LABELS = [16, [1048575], "17", ["18"], 3, [0], [1], 1048576, [16, 17], True, 16.0, "x", None, []]
NAMES = ["t1", " t1 ", "Default", 7, "a b", None, ["t"], True]
VALUES = {
    "prefix": ["10.0.0.0/8", "10.0.0.1", "10.0.0.1/8", "0.0.0.0/0", "default", "2001:db8::/32", 5],
    "via": ["192.0.2.1", "fe80::1%core", "fe80::1", "224.0.0.1", "192.0.2.01", 1, {}],
    **dict.fromkeys(("vrf", "tunnel", "interface"), NAMES),
    **dict.fromkeys(("push", "swap"), LABELS),
}


@pytest.mark.parametrize("model", [Route, LabelEntry])
def test_a_plain_entry_is_read_as_any_other(model):
    keys = {k: st.sampled_from(v) for k, v in VALUES.items() if k in model.model_fields}
    required = {"prefix": keys.pop("prefix")} if model is Route else {}
    reader, taken = PlainReader(model), []

    @settings(max_examples=400)
    @given(st.fixed_dictionaries(required, optional=keys))
    def compare(data):
        if (quick := reader.read(data)) is not None:
            slow = model.model_validate({key.upper(): value for key, value in data.items()})
            assert (vars(quick), quick.model_fields_set) == (vars(slow), slow.model_fields_set)
            assert (dump(quick), hash(quick)) == (dump(slow), hash(slow))
            assert quick.model_copy(update={"mtu": 1400}).mtu == 1400 and quick.mtu is None
            taken.append(data)

    compare()
    assert len(taken) > 20


@given(st.integers(0, 2**32 - 1), st.integers(0, 32))
def test_a_plain_prefix_is_like_any_other(address, length):
    usual = ip_network((address, length), strict=False)
    quick = read_prefix(str(usual))
    assert (quick, hash(quick), str(quick), quick[-1]) == (
        usual,
        hash(usual),
        str(usual),
        usual[-1],
    )
    assert next(iter(quick.hosts())) == next(iter(usual.hosts()))


@pytest.mark.parametrize("sort_keys", [False, True])
def test_json_in_parts_is_the_whole(sort_keys):
    labels = {str(n): {"swap": [n], "é": None} for n in range(1234)}
    switch = {
        "routes": [*labels.values()],
        "labels": labels,
        "label_spaces": {"a": labels, "b": {}},
    }
    data = {"version": 1, "switches": {"s": switch, "a": {"loopbacks": ["x", []]}}}
    parts = list(in_parts(data, json.JSONEncoder(sort_keys=sort_keys)))
    assert "".join(parts) == json.dumps(data, sort_keys=sort_keys)
    assert max(map(len, parts)) < len("".join(parts)) / 5
