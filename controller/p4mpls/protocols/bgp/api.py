"""The few messages and fields of GoBGP's gRPC API that the controller uses.

Only numbers and types matter on the wire, so these need none of GoBGP's files. Enums are read as
integers. A `Packed` is laid out like protobuf's `Any`.
"""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from p4mpls.model.bgp import FAMILIES

# Each field is NAME:TYPE=NUMBER. A star makes it a list.
_MESSAGES = {
    "Empty": "",
    "Packed": "kind:string=1 value:bytes=2",
    "Family": "afi:uint32=1 safi:uint32=2",
    # The speaker and its peers.
    "Start": "speaker:Speaker=1",
    "Speaker": "asn:uint32=1 router_id:string=2 port:int32=3 addresses:*string=4",
    "ForAddress": "address:string=1",
    "ForPeer": "peer:Peer=1",
    "Peer": """settings:PeerSettings=2 multihop:Multihop=3 state:PeerState=5 timers:Timers=6
        transport:Transport=7 restart:Restart=9 families:*PeerFamily=10""",
    "PeerSettings": """password:string=1 address:string=4 asn:uint32=5 own_as_allowed:uint32=13
        as_override:bool=14 is_down:bool=15""",
    "Multihop": "enabled:bool=1 ttl:uint32=2",
    "PeerState": "session:uint32=13 admin:uint32=15",
    "Timers": "wanted:TimerValues=1",
    "TimerValues": "connect_retry:uint64=1 hold:uint64=2 keepalive:uint64=3",
    "Transport": "local:string=1 passive:bool=4 port:uint32=6",
    "Restart": "enabled:bool=1 seconds:uint32=2 deferral:uint32=4 is_restarting:bool=10",
    "PeerFamily": "restart:FamilyRestart=1 wanted:FamilyChoice=2 counts:Counts=3 limit:Limit=7",
    "FamilyRestart": "wanted:Switch=1 state:FamilyRestartState=2",
    "Switch": "enabled:bool=1",
    "FamilyRestartState": "has_ended:bool=4",
    "FamilyChoice": "family:Family=1 enabled:bool=2",
    "Counts": "received:uint64=3 accepted:uint64=4",
    "Limit": "family:Family=1 most:uint32=2",
    # Policy.
    "Policies": "sets:*Set=1 policies:*Policy=2",
    "Set": "kind:uint32=1 name:string=2 members:*string=3",
    "Policy": "name:string=1 statements:*Statement=2",
    "Statement": "name:string=1 when:Conditions=2 then:Actions=3",
    "Conditions": "peers:Match=2 origin:uint32=8 marks:Match=9 families:*Family=11",
    "Match": "name:string=2",
    "Actions": "verdict:uint32=1 next_hop:ForAddress=6 marks:Edit=8",
    "Edit": "kind:uint32=1 members:*string=2",
    "Assign": "assignment:Assignment=1",
    "Assignment": "name:string=1 direction:uint32=2 policies:*Policy=4 otherwise:uint32=5",
    # Events and paths.
    "Watch": "peers:Empty=1 tables:Filters=2",
    "Filters": "filters:*Filter=1",
    "Filter": "kind:uint32=1",
    "Event": "peer:PeerEvent=2 table:Paths=3",
    "PeerEvent": "kind:uint32=1 peer:Peer=2",
    "Paths": "paths:*Path=2",
    "AddPaths": "paths:*Path=3",
    "ListPaths": "table:uint32=1 peer:string=2 family:Family=3",
    "Listed": "destination:Paths=1",
    "Path": """nlri:Packed=1 attributes:*Packed=2 is_withdrawn:bool=5 family:Family=9
        peer:string=15""",
    # What is packed. These names are GoBGP's, since they go on the wire.
    "IPAddressPrefix": "length:uint32=1 address:string=2",
    "LabeledIPAddressPrefix": "labels:*uint32=1 length:uint32=2 address:string=3",
    "LabeledVPNIPAddressPrefix": "labels:*uint32=1 rd:bytes=2 length:uint32=3 address:string=4",
    "RouteDistinguisherTwoOctetASN": "owner:uint32=1 number:uint32=2",
    "RouteDistinguisherIPAddress": "owner:string=1 number:uint32=2",
    "RouteDistinguisherFourOctetASN": "owner:uint32=1 number:uint32=2",
    "OriginAttribute": "value:uint32=1",
    "AsPathAttribute": "segments:*Segment=1",
    "Segment": "kind:uint32=1 numbers:*uint32=2",
    "NextHopAttribute": "address:string=1",
    "MultiExitDiscAttribute": "value:uint32=1",
    "LocalPrefAttribute": "value:uint32=1",
    "CommunitiesAttribute": "values:*uint32=1",
    "OriginatorIdAttribute": "value:string=1",
    "MpReachNLRIAttribute": "family:Family=1 next_hops:*string=2 nlris:*bytes=3",
    "ExtendedCommunitiesAttribute": "communities:*Packed=1",
    "TwoOctetAsSpecificExtended": "transitive:bool=1 kind:uint32=2 owner:uint32=3 number:uint32=4",
    "IPv4AddressSpecificExtended": "transitive:bool=1 kind:uint32=2 owner:string=3 number:uint32=4",
    "FourOctetAsSpecificExtended": "transitive:bool=1 kind:uint32=2 owner:uint32=3 number:uint32=4",
    "EncapExtended": "kind:uint32=1",
    "TunnelEncapAttribute": "tunnels:*TunnelTlv=1",
    "TunnelTlv": "kind:uint32=1 parts:*Packed=2",
    "TunnelEncapSubTLVEncapsulation": "key:uint32=1",
    "TunnelEncapSubTLVEgressEndpoint": "address:string=1",
    "TunnelEncapSubTLVUDPDestPort": "port:uint32=1",
    "LargeCommunitiesAttribute": "communities:*LargeCommunity=1",
    "LargeCommunity": "owner:uint32=1 first:uint32=2 second:uint32=3",
}
_PACKED = "type.googleapis.com/apipb."

# Each family's AFI and SAFI, and back.
CODES = {
    name: (1 if each.version == 4 else 2, 128 if each.is_vpn else 4 if each.has_labels else 1)
    for name, each in FAMILIES.items()
}
FAMILY_OF = {codes: name for name, codes in CODES.items()}


def _classes() -> dict[str, Any]:
    field_type = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="gobgp", package="gobgp", syntax="proto3")
    for name, fields in _MESSAGES.items():
        described = file.message_type.add(name=name)
        for text in fields.split():
            title, kind, number = text.replace("=", ":").split(":")
            field = described.field.add(name=title, number=int(number))
            field.label = field_type.LABEL_REPEATED if "*" in kind else field_type.LABEL_OPTIONAL
            if (kind := kind.lstrip("*")) in _MESSAGES:
                field.type, field.type_name = field_type.TYPE_MESSAGE, f".gobgp.{kind}"
            else:
                field.type = getattr(field_type, f"TYPE_{kind.upper()}")
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    found = {name: pool.FindMessageTypeByName(f"gobgp.{name}") for name in _MESSAGES}
    return {name: message_factory.GetMessageClass(each) for name, each in found.items()}


CLASSES = _classes()


def message(name: str, /, **fields: Any) -> Any:
    """A field that is a message may be given as a dict."""
    return CLASSES[name](**fields)


def packed(name: str, /, **fields: Any) -> Any:
    return message("Packed", kind=_PACKED + name, value=message(name, **fields).SerializeToString())


def unpacked(each: Any) -> tuple[str, Any]:
    """Its name and its content; None for a kind that is not described here."""
    kind = CLASSES.get(name := each.kind.removeprefix(_PACKED))
    return name, kind.FromString(each.value) if kind else None


def family(name: str) -> dict[str, int]:
    return dict(zip(("afi", "safi"), CODES[name], strict=True))
