"""A switch whose site is an attachment circuit, and the frames that a customer may send."""

from scapy.layers.inet import TCP
from scapy.layers.l2 import ARP, LLC, SNAP, STP, Dot3
from scapy.packet import Raw

from base import SwitchTest
from rig import (
    CORE,
    ETHERTYPE,
    FAR,
    GATEWAY,
    HOST,
    LABELS,
    LOCAL,
    OURS,
    SITE,
    datagram,
    from_remote,
    inbound,
    ip,
    labelled,
    outbound,
    own_mac,
    switch,
    to_remote,
)

NEAR, THERE = 101, 201
WORD = bytes(4)
PLAIN_MAC, SENDER_MAC = "02:00:00:00:aa:02", "02:00:00:00:aa:01"
# With no control word, these look like IPv4 with and without options, and like IPv6.
MISLEADING_MACS = (
    "44:00:00:00:00:02",
    "45:00:00:18:00:02",
    "4e:00:00:00:00:02",
    "60:00:00:00:00:02",
)


def wired(kind="mpls-udp", outer=4, vlan=None, tunnel=None, **keys):
    """Unless `keys` have a next hop, the pseudowire takes the tunnel `t`."""
    config = switch(kind, outer, **tunnel or {})
    del config["routes"][:2], config["labels"][OURS]
    has_way = {"via", "paths", "recursive"} & keys.keys()
    way = {} if has_way else {"tunnel": "t", "push": [THERE]}
    site = {"port": SITE, "mac": own_mac(SITE), "pseudowire": {"label": NEAR, **way, **keys}}
    config["interfaces"]["site"] = site | ({"vlan": vlan} if vlan else {})
    return config


def frame(payload=None, kind=None, dst=PLAIN_MAC, src=SENDER_MAC, tags=()):
    """A tag is a VLAN id, or its four bytes."""
    payload = outbound() if payload is None else payload
    kind = ETHERTYPE[payload.version] if kind is None else kind
    macs = bytes.fromhex((dst + src).replace(":", ""))
    marks = (tag if isinstance(tag, bytes) else b"\x81\0" + tag.to_bytes(2) for tag in tags)
    return macs + b"".join(marks) + kind.to_bytes(2) + bytes(payload)


def outer_tag(vlan):
    return b"\x88\xa8" + vlan.to_bytes(2)


def odd_frames():
    """Each is one that a routed interface would change, answer or drop."""
    syn = ip(HOST[4], FAR[4]) / TCP(flags="S", options=[("MSS", 9000)])
    pppoe = b"\x11\0\0\7" + (102).to_bytes(2) + b"\0\x21" + bytes(outbound())
    snap = bytes(
        LLC(dsap=0xAA, ssap=0xAA, ctrl=3) / SNAP(code=LABELS) / labelled([9], 1, b"x" * 50)
    )
    return [
        frame(outbound(ttl=1)),
        frame(outbound(6, ttl=0), dst="33:33:00:00:00:01"),
        frame(datagram(HOST[4], LOCAL[4]), dst=own_mac(SITE)),
        frame(outbound(chksum=1)),
        frame(outbound(size=33)) + b"padding and more",
        frame(syn) + b"\1\2\3",
        frame(ARP(pdst=GATEWAY[4], psrc=HOST[4], hwsrc=SENDER_MAC), 0x0806, "ff:ff:ff:ff:ff:ff"),
        bytes(Dot3(dst="01:80:c2:00:00:00", src=SENDER_MAC) / LLC() / STP()),
        frame(snap, len(snap)) + b"end",
        frame(pppoe + b"after", 0x8864),
        frame(labelled([NEAR, 1], 1, b"\x10" + bytes(range(60))), LABELS),
        frame(from_remote("mpls-udp", 4, labelled([NEAR], 9, inbound()), checksum=1)),
        frame(Raw(bytes(range(1, 62))), 0x88B5),
        frame(Raw(bytes(outbound())[:11]), ETHERTYPE[4]),
        frame(tags=[b"\x81\0\xe0\0"]),
        frame(tags=[outer_tag(5), 6, 7]),
        frame(tags=[outer_tag(5)]),
        *(
            frame(Raw(bytes(range(size))), 0x9000, mac)
            for mac in MISLEADING_MACS
            for size in (28, 99)
        ),
    ]


class PseudowireTest(SwitchTest):
    def use(self, kind="mpls-udp", outer=4, **keys):
        self.configure(wired(kind, outer, **keys))
        self.tunnel = kind, outer
        self.word = WORD * keys.get("control_word", True)
        self.summed = keys.get("tunnel", {}).get("udp_checksum")

    def from_afar(self, data, labels=(NEAR,), ttl=255):
        return from_remote(*self.tunnel, labelled(labels, ttl, data))

    def goes(self, customers, carried=None):
        """Require that these frames enter the tunnel as they are, or as `carried`."""
        self.send(SITE, *customers)
        sent = self.collect({CORE: len(customers)})[CORE]
        for each, got in zip(carried or customers, sent, strict=True):
            payload = labelled([THERE], 255, self.word + each)
            self.same(bytes(to_remote(*self.tunnel, payload, got, self.summed)), got[14:])

    def comes(self, carried, customers=None):
        self.send(CORE, *(self.from_afar(self.word + each) for each in carried))
        sent = self.collect({SITE: len(carried)})[SITE]
        for each, got in zip(customers or carried, sent, strict=True):
            self.same(each, got)
