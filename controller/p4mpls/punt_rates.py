"""How many packets a second the pipeline may punt."""

from p4mpls.codes import ANSWERED, PUNTS, Reason
from p4mpls.model.routing import Routing

# For each kind that is not answered by an ICMP error.
PUNT_RATE = 1000
DISCOVERY_RATE_A_PORT = 300


def punt_rates(routing: Routing) -> dict[tuple[str, int], int | None]:
    """By meter and cell. None is no limit."""
    rate, answered = routing.switch.icmp.rate, (*ANSWERED, Reason.TUNNEL_WARNING)
    errors = None if rate == "unlimited" else rate
    rates: dict[tuple[str, int], int | None] = {
        (meter, reason): errors if reason in answered else PUNT_RATE
        for meter in ("ingress_punts", "egress_punts")
        for reason in PUNTS
    }
    return rates | {("discovery_punts", port): DISCOVERY_RATE_A_PORT for port in routing.ports()}
