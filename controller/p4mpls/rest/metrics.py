"""The status, in Prometheus's text format. Labels are left out: there may be a million."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_METRICS = {
    "revision": ("gauge", "The network's revision"),
    "store_up": ("gauge", "1 if the store answers"),
    "task_failures": ("counter", "Failures of the controller's background tasks"),
    "switch_gnmi_failing": ("gauge", "1 if the switch has gNMI, and it does not tell of the ports"),
    "switch_ready": ("gauge", "1 if the controller is the switch's primary"),
    "switch_in_sync": ("gauge", "1 if the switch has all its entries"),
    "entries": ("gauge", "Table entries that the switch should have"),
    "writes": ("counter", "Table entries written"),
    "punts": ("counter", "Packets that the controller has handled"),
    "held_packets": ("gauge", "Packets waiting for a neighbour, or for other fragments"),
    "neighbors_evicted": ("counter", "Learned hosts that made room for others"),
    "router_alerts": ("counter", "Packets under the router alert label"),
    "icmp_errors": ("counter", "ICMP errors, by what became of them"),
    "drops": ("counter", "Dropped packets"),
    "port_up": ("gauge", "1 if the port is up"),
    "interface_enabled": ("gauge", "0 if the interface has enabled: false"),
    "port_packets": ("counter", "Frames by port"),
    "port_losses": ("counter", "Frames that the built-in switch lost outside its pipeline"),
    "pseudowire_up": (
        "gauge",
        "1 if the pseudowire can send and receive, as far as this end knows",
    ),
    "pseudowire_frames": ("counter", "Frames sent into the pseudowire, and received from it"),
    "tunnel_packets": ("counter", "Packets by tunnel"),
    "tunnel_zero_checksums": ("counter", "Packets received with no UDP checksum over IPv6"),
    "tunnel_path_mtu_bytes": ("gauge", "The tunnel's path MTU"),
    "tunnel_mtu_bytes": ("gauge", "The largest packet that fits inside the tunnel"),
    "tunnel_enabled": ("gauge", "0 if the tunnel has enabled: false"),
    "tunnel_usable": ("gauge", "0 if it can send nothing, whatever the cause"),
    "tunnel_reachable": ("gauge", "0 if its far end seems out of reach"),
    "tunnel_shut": ("gauge", "1 if its circuit breaker has shut it"),
    "bgp_speaker_up": ("gauge", "0 if a BGP speaker of the switch does not run"),
    "bgp_routes_without_room": ("gauge", "Learned routes that do not fit the pipeline"),
    "bgp_peer_enabled": ("gauge", "0 if the peer has enabled: false"),
    "bgp_peer_established": ("gauge", "1 if the session is established"),
    "bgp_peer_uptime_seconds": ("gauge", "For how long the session has been established"),
    "bgp_peer_flaps": ("counter", "Times that the session has gone down"),
    "bgp_peer_prefixes": ("gauge", "The peer's prefixes, by how far they have come"),
    "bfd_up": ("gauge", "1 if the BFD session is up"),
    "bfd_flaps": ("counter", "Times that the BFD session has fallen from up"),
    "bfd_packets": ("counter", "BFD packets by session"),
    "failovers": ("counter", "Times that a neighbour's or tunnel's paths left their groups"),
}

Sample = tuple[str, dict[str, str], Any]


def _of_switch(switch: dict[str, Any]) -> Iterator[Sample]:
    yield "switch_ready", {}, switch["state"] == "ready"
    yield "switch_in_sync", {}, switch["in_sync"]
    yield from (
        (name, {}, switch[name]) for name in ("entries", "writes", "punts", "neighbors_evicted")
    )
    yield "switch_gnmi_failing", {}, switch.get("gnmi") == "failing"
    for row in switch.get("losses", ()):
        yield "port_losses", {"port": str(row["port"]), "cause": row["cause"]}, row["packets"]
    for row in switch.get("bfd", ()):
        labels = {key: row[key] or "" for key in ("kind", "over", "remote")}
        yield "bfd_up", labels, row["state"] == "up"
        yield "bfd_flaps", labels, row["flaps"]
        for direction in ("received", "sent"):
            yield "bfd_packets", labels | {"direction": direction}, row[direction]
    for cause, count in switch.get("failover_counts", {}).items():
        yield "failovers", {"cause": cause}, count
    for row in switch.get("pseudowires", ()):
        yield "pseudowire_up", (own := {"interface": row["interface"]}), row["state"] == "up"
        for direction in ("received", "sent"):
            yield "pseudowire_frames", own | {"direction": direction}, row[direction]
    yield "held_packets", {}, switch["held"]
    yield "router_alerts", {}, switch["router_alerts"]["count"]
    yield from (
        ("icmp_errors", {"outcome": k}, count) for k, count in switch["icmp_errors"].items()
    )
    # While the switch's part is missing, the sum would seem to have started again.
    for row in switch["drops"] if all(port["sent"] is not None for port in switch["ports"]) else ():
        yield "drops", {"reason": row["reason"]}, row["packets"]
    for row in switch["ports"]:
        disabled = set(row.get("disabled", ()))
        for name in row["interfaces"]:
            yield "interface_enabled", {"interface": name}, name not in disabled
    for kind, key in (("port", "port"), ("tunnel", "name")):
        for row in switch[f"{kind}s"]:
            labels = {kind: str(row[key])}
            for direction in ("received", "sent"):
                yield f"{kind}_packets", labels | {"direction": direction}, row[direction]
            for name, field in _DETAILS[kind].items():
                yield name, labels, row.get(field)
    if bgp := switch.get("bgp"):
        yield from _of_bgp(bgp)


def _of_bgp(bgp: dict[str, Any]) -> Iterator[Sample]:
    yield "bgp_speaker_up", {}, not bgp["error"]
    yield "bgp_routes_without_room", {}, bgp["no_room"]
    for row in bgp["peers"]:
        labels = {"peer": row["name"]}
        yield "bgp_peer_enabled", labels, row["state"] != "disabled"
        yield "bgp_peer_established", labels, row["state"] == "established"
        yield "bgp_peer_uptime_seconds", labels, row["uptime"]
        yield "bgp_peer_flaps", labels, row["flaps"]
        for state in ("received", "accepted", "installed", "no_room", "stale", "announced"):
            yield "bgp_peer_prefixes", labels | {"state": state}, row[state]


_DETAILS = {
    "port": {"port_up": "up"},
    "tunnel": {
        "tunnel_zero_checksums": "zero_checksum",
        "tunnel_path_mtu_bytes": "path_mtu",
        "tunnel_mtu_bytes": "mtu",
        "tunnel_enabled": "enabled",
        "tunnel_usable": "usable",
        "tunnel_reachable": "reachable",
        "tunnel_shut": "shut",
    },
}


class _Snapshot(Collector):
    """The status of one moment, as Prometheus metrics."""

    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        families = {
            name: Metric(f"p4mpls_{name}", text, kind) for name, (kind, text) in _METRICS.items()
        }
        samples: list[Sample] = [("revision", {}, self._status["revision"])]
        samples.append(("store_up", {}, self._status.get("store_up")))
        for failure in self._status.get("failed_tasks", ()):
            samples.append(("task_failures", {"task": failure["task"]}, failure["count"]))
        for switch in self._status["switches"]:
            own = {"switch": switch["name"]}
            samples += ((name, own | labels, value) for name, labels, value in _of_switch(switch))
        for name, labels, value in samples:
            if value is not None:
                family = families[name]
                family.add_sample(
                    family.name + "_total" * (family.type == "counter"), labels, float(value)
                )
        return iter(families.values())


def exposition(status: dict[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status))
    return generate_latest(registry)
