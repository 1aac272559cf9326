"""Secured tunnels: their rules, their keys, and two ends that meet loss. PTF has the packets."""

import json
import random
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from certificates import Authority
from esp_rig import secured
from p4mpls.check.load import validate
from p4mpls.errors import P4mplsError
from p4mpls.model.dump import dump
from p4mpls.model.security import Dtls, Esp, ManualKey
from p4mpls.protocols.dtls import dtls, openssl
from p4mpls.protocols.esp import esp, nonces
from p4mpls.protocols.esp.association import KEY_BYTES, Association
from p4mpls.protocols.protection import WINDOW, Window
from p4mpls.rib.network import ribs_of, spelt_out
from p4mpls.slowpath.punt import Drop
from rig import FAR, HOST, LOCAL, REMOTE, switch
from support import ROOT, p4mpls, write_network

KEY = "8f" * 20
KEYS = {"send": {"spi": 300, "env": "A"}, "receive": {"spi": 301, "env": "B"}}
FILES = {"ca": "a", "cert": "b", "key": "c"}


def faults_of(kind, far=None, **tunnel):
    switches = {"s": secured(switch(kind, **tunnel))}
    if far is not None:
        back = {"type": kind, "local": REMOTE[4], "remote": LOCAL[4], **far}
        switches["far"] = {"loopbacks": REMOTE[4], "tunnels": {"back": back}}
    _, faults = validate({"version": 1, "switches": switches})
    return "\n".join(fault.describe("") for fault in faults)


@pytest.mark.parametrize(
    "kind, tunnel, words",
    [
        ("mpls-udp", {"esp": KEYS}, "is for mpls-ip, mpls-gre and gre, not mpls-udp"),
        ("ipip", {"esp": KEYS}, "not ipip"),
        ("mpls-gre", {"dtls": FILES}, "is for mpls-udp"),
        ("mpls-udp", {"dtls": FILES, "remote": "232.1.1.1"}, "one unicast address at each end"),
        ("mpls-ip", {"esp": KEYS, "remote": "10.8.0.0/16"}, "one unicast address at each end"),
        ("mpls-ip", {"esp": None}, "esp: has no value"),
        ("mpls-udp", {"dtls": None}, "dtls: has no value"),
        ("mpls-ip", {"esp": "yes"}, "'yes' is neither auto nor a map"),
        ("mpls-ip", {"esp": "auto"}, "is not in this network, as automatic keys need"),
        ("mpls-ip", {"esp": {"send": KEYS["send"]}}, "'send' and 'receive' go together"),
        ("mpls-ip", {"esp": KEYS | {"rekey": 5}}, "5 is for automatic keys"),
        ("mpls-ip", {"esp": KEYS | {"receive": KEYS["send"]}}, "'A' is also a key of 't'"),
        ("mpls-ip", {"esp": KEYS | {"send": {"spi": 300}}}, "either file or env"),
        ("mpls-ip", {"esp": KEYS | {"send": {"spi": 255, "env": "A"}}}, "from 256"),
        (
            "mpls-ip",
            {"esp": KEYS | {"receive": [KEYS["receive"], {"spi": 301, "env": "C"}]}},
            "also receives SPI 301",
        ),
        ("mpls-ip", {"esp": "auto", "far": {}}, "is not secured in the same way"),
        ("mpls-ip", {"esp": "auto", "far": {"esp": {"cipher": "aes-cbc"}}}, "has aes-cbc"),
        ("mpls-ip", {"esp": "auto", "far": {"esp": KEYS}}, "both are automatic, or neither"),
        ("mpls-ip", {"esp": KEYS, "far": {"esp": KEYS}}, "does not receive SPI 300"),
        (
            "mpls-udp",
            {"dtls": FILES | {"role": "server"}, "far": {"dtls": FILES | {"role": "server"}}},
            "is a server too",
        ),
    ],
)
def test_faults(kind, tunnel, words):
    assert words in faults_of(kind, **tunnel)


def test_what_is_valid():
    assert faults_of("mpls-gre", esp=KEYS) == faults_of("mpls-udp", dtls=FILES) == ""
    assert faults_of("mpls-ip", {"esp": {}}, esp="AUTO") == ""


def test_labels_that_may_also_come_in_clear_draw_a_warning():
    _, (fault,) = validate({"version": 1, "switches": {"s": switch("mpls-ip", esp=KEYS)}})
    assert fault.warning and "no label has secured: true" in fault.cause


@pytest.mark.parametrize(
    "send",
    [KEY, [KEY], {"spi": KEY}, {KEY: 1}, *({"spi": 300, k: KEY} for k in ("file", "env", "key"))],
)
def test_a_key_in_the_file_is_refused_and_not_repeated(send):
    told = faults_of("mpls-ip", esp=KEYS | {"send": send})
    assert "esp.send" in told and KEY[:8] not in told


def test_automatic_keys_survive_the_store():
    network, _ = validate({"version": 1, "switches": {"s": switch("mpls-ip", esp="auto")}})
    assert dump(network)["switches"]["s"]["tunnels"]["t"]["esp"] == {}
    assert validate(dump(network))[0] == network


def test_a_vpn_with_esp_keeps_its_label_and_lends_its_tunnels():
    sites = {
        name: {
            "loopbacks": f"10.255.0.{n}",
            "interfaces": {v: {"port": p, "vrf": v} for p, v in enumerate("az")},
        }
        for n, name in ((1, "pe1"), (2, "pe2"))
    }
    vpn = {"type": "mpls-ip", "sites": list(sites)}
    network, faults = validate(
        {"version": 1, "switches": sites, "vpns": {"a": vpn, "z": vpn | {"esp": "auto"}}}
    )
    made = spelt_out(network, ribs_of(network))["pe1"]
    assert faults == [] and [tunnel.esp for tunnel in made.tunnels.values()] == [Esp()]
    assert {entry.vrf: entry.secured for entry in made.labels.values()} == {"a": False, "z": True}


@pytest.mark.parametrize(
    "text",
    [KEY.encode(), f"0x{KEY.upper()}\r\n".encode("utf-16"), bytes.fromhex(KEY).hex(":").encode()],
)
def test_a_key_file_as_people_save_it(tmp_path, text):
    (tmp_path / "k").write_bytes(text)
    assert esp.read_key(ManualKey(spi=256, file="k"), "aes-gcm", tmp_path).hex() == KEY


@pytest.mark.parametrize(
    "text, words",
    [
        (KEY[:-2], "has 38 digits, and aes-gcm takes 40, 56 or 72"),
        (KEY + "z", "more than hex"),
        (None, "not set"),
    ],
)
def test_a_bad_key_is_explained_and_not_shown(monkeypatch, text, words):
    monkeypatch.setenv("K", text) if text else monkeypatch.delenv("K", raising=False)
    with pytest.raises(P4mplsError, match=rf"\$K .*{words}") as caught:
        esp.read_key(ManualKey(spi=256, env="K"), "aes-gcm", Path())
    assert KEY[:8] not in str(caught.value)


def test_one_key_for_both_directions_sends_nothing(monkeypatch):
    for name in "AB":
        monkeypatch.setenv(name, KEY)
    end = esp.ManualEsp(Esp.model_validate(KEYS), Path(), nonces.Nonces())
    assert end.lacks == "no_key" and "repeats another key" in end.trouble


def test_no_nonce_is_used_before_it_is_reserved(monkeypatch):
    monkeypatch.setattr(nonces, "BLOCK", 3)
    monkeypatch.setattr(nonces.time, "time_ns", lambda: 0)
    dice, disk, seen = random.Random(1), [0], []

    def reserve(end):
        if dice.random() < 0.3:
            raise P4mplsError("the disk is full")
        disk[0] = end

    for _ in range(50):
        series = nonces.Nonces(disk[0], reserve)
        for _ in range(dice.randrange(8)):
            try:
                seen.append(int.from_bytes(series.take()))
            except P4mplsError:
                continue
            assert seen[-1] <= disk[0]
    assert len(seen) > 100 and seen == sorted(set(seen))


def test_a_key_is_replaced_before_its_numbers_run_out():
    direction = esp.Direction(137)
    first = direction.sending(Esp(), 0)
    first.sent = esp.MOST_PACKETS
    assert direction.sending(Esp(), 0) is not first and direction.receiving(first.spi, 1) is first


@seed(1)
@settings(database=None, deadline=None)
@given(st.lists(st.integers(1, 3 * WINDOW)))
def test_the_window_knows_what_a_set_would(numbers):
    window, seen = Window(), {0}
    for number in numbers:
        assert (number in window) == (number in seen or number <= max(seen) - WINDOW)
        if number not in window:
            window.add(number), seen.add(number)


@pytest.mark.parametrize("cipher", KEY_BYTES)
def test_esp_has_the_size_that_the_mtu_allows_for_and_notices_any_change(cipher):
    made = Association(256, cipher, bytes(KEY_BYTES[cipher][0]), nonces.Nonces().take, None)
    framing = Esp(cipher=cipher).framing
    for size in range(40):
        packet = made.encrypt(137, bytes(size))
        assert len(packet) == framing.size_for(size) and made.decrypt(packet) == (137, bytes(size))
        assert framing.room_in(len(packet) - 1) < size <= framing.room_in(len(packet))
    for at in range(len(packet)):
        for damaged in (packet[:at], packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :]):
            with pytest.raises(Drop):
                made.decrypt(damaged)


class Pair:
    """Two ends on a link that loses, repeats and damages. Only their own timers run."""

    def __init__(self, folder, roles, dice, loss):
        authority, self._dice, self.loss, self.now = Authority(folder), dice, loss, 0.0
        self._addresses = [ip_address(each[4]) for each in (LOCAL, REMOTE)]
        self._configs = [
            Dtls(**authority.issue(f"end{n}", str(self._addresses[n])), role=roles[n])
            for n in (0, 1)
        ]
        self.ends = [None, None]
        self.restart(0), self.restart(1)

    def restart(self, n):
        ends = self._addresses[n], self._addresses[1 - n]
        self.ends[n] = dtls.DtlsEnd(self._configs[n], ends, Path(), lambda: 1152, True)

    def step(self):
        """Return whether a packet crossed each way."""
        self.now, crossed = self.now + 0.5, 0
        for end in self.ends:
            end.tick(self.now)
        for _ in range(8):
            flights = [(end.outbox[:], end.outbox.clear())[0] for end in self.ends]
            for flight, far in zip(flights, self.ends[::-1], strict=True):
                for datagram in flight:
                    self._carry(datagram, far)
        for end, far in (self.ends, self.ends[::-1]):
            try:
                crossed += far.decrypt(end.encrypt(17, b"data", self.now), self.now) == [
                    (17, b"data")
                ]
            except Drop:
                continue
        return crossed == 2

    def _carry(self, datagram, far):
        dice = self._dice
        if dice.random() < self.loss / 4:
            at = dice.randrange(len(datagram))
            datagram = datagram[:at] + dice.randbytes(1) + datagram[at + 1 :]
        for _ in range(0 if dice.random() < self.loss else dice.choice((1, 1, 2))):
            with suppress(Drop):
                assert far.decrypt(datagram, self.now) == []


@pytest.mark.parametrize(
    "roles",
    [("either", "either"), ("client", "server"), ("server", "either"), ("either", "client")],
)
@pytest.mark.parametrize("loss", [0, 0.1])
def test_dtls_comes_back_after_loss_and_restarts(tmp_path, roles, loss):
    dice = random.Random(7)
    pair = Pair(tmp_path, roles, dice, loss)
    for _ in range(12):
        assert any(pair.step() for _ in range(600 if loss else 30))
        for n in dice.choice(([0], [1], [0, 1])):
            pair.restart(n)


def test_no_forged_record_ends_a_dtls_session_or_goes_uncounted(tmp_path):
    dice = random.Random(3)
    pair = Pair(tmp_path, ("either", "either"), dice, 0)
    assert pair.step()
    for _ in range(3000):
        body = dice.randbytes(dice.choice((1, 2, 8, 23, 24, 25, 60, 17000)))
        start = bytes([dice.choice((20, 21, 22, 23)), 0xFE, dice.choice((0xFD, 0xFD, 0xFF)), 0])
        start += bytes([dice.choice((0, 1, 1, 2))]) + dice.randrange(1 << 12).to_bytes(6)
        if (start[0], body[0]) != (22, 1):
            with pytest.raises(Drop):
                dice.choice(pair.ends).decrypt(start + len(body).to_bytes(2) + body, pair.now)
    assert pair.step() and [end.facts()["handshakes"] for end in pair.ends] == [1, 1]


def test_only_so_many_hellos_are_answered(tmp_path):
    client, server = Pair(tmp_path, ("client", "server"), random.Random(0), 0).ends
    client.tick(0)
    for _ in range(100):
        with suppress(Drop):
            server.decrypt(client.outbox[0], 0)
    assert len(server.outbox) == dtls.HELLO_RATE


def test_a_dtls_session_is_replaced_without_loss(tmp_path):
    pair = Pair(tmp_path, ("either", "either"), random.Random(0), 0)
    assert pair.step()
    late = pair.ends[0].encrypt(17, b"late", pair.now)
    pair.now += dtls.LIFETIME_SECONDS
    assert all(pair.step() for _ in range(4))
    assert [end.facts()["handshakes"] for end in pair.ends] == [2, 2]
    assert pair.ends[1].decrypt(late, pair.now) == [(17, b"late")]


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda own, other: {"key": other["key"]}, "is not the key of"),
        (lambda own, other: {"cert": own["key"]}, "own.key is not a certificate"),
        (lambda own, other: {"ca": "gone.pem"}, "cannot read gone.pem"),
    ],
)
def test_files_that_will_not_do(tmp_path, change, words):
    own, other = (Authority(tmp_path).issue(name, LOCAL[4]) for name in ("own", "other"))
    with pytest.raises(P4mplsError, match=words):
        openssl.make_context(Dtls(**own | change(own, other)), Path(), ip_address(REMOTE[4]), bytes)


def test_a_trace_crosses_a_secured_tunnel_with_no_key(tmp_path):
    probe = ("--interface", "site", "--src", HOST[4], "--dst", FAR[4], "--json")
    done = p4mpls("trace", ROOT / "topologies/secured.yaml", "--switch", "pe1", *probe)
    first, second = json.loads(done.stdout)["hops"]
    assert [each["name"] for each in first["sent"][0]["headers"]] == ["Ethernet", "IPv4", "ESP"]
    assert second["sent"][0]["interface"] == "site"
    file = write_network(tmp_path / "n.json", secured(switch(dtls=FILES)))
    assert "141 bytes, encrypted" in p4mpls("trace", file, "--switch", "s", *probe).stdout
