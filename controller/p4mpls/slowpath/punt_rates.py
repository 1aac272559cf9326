"""How many packets a second the pipeline may punt."""

from p4mpls.p4runtime.codes import ANSWERED, PUNTS, SECURED, Reason
from p4mpls.p4runtime.externs import Rate
from p4mpls.rib.rib import Rib

# For each kind that is not answered by an ICMP error.
PUNT_RATE = 1000
DISCOVERY_RATE_A_PORT = 300
# One of these may cost a second punt and three packets.
FRAGMENTATION_RATE = 400
# SYNs whose MSS the pipeline cannot reach. One beyond this is dropped, and its sender tries again.
MSS_CLAMP_RATE = 400
# A full table from one peer is some thousands of segments, and TCP slows down to this rate.
BGP_RATE, BGP_RATE_A_PORT = 3000, 1000
# Secured packets come in the same stream as other punts, which wait behind a burst of them.
SECURED_RATE, SECURED_BURST = 1000, 256


def punt_rates(routing: Rib) -> dict[tuple[str, int], Rate | None]:
    """By meter and cell. None is no limit."""
    errors, secured = routing.switch.icmp.rate, routing.switch.secured_rate or SECURED_RATE
    by_reason: dict[Reason, Rate | None] = dict.fromkeys(PUNTS, (PUNT_RATE, PUNT_RATE))
    for reason in (*ANSWERED, Reason.TUNNEL_WARNING):
        by_reason[reason] = None if errors == "unlimited" else (max(errors, 1), max(errors, 1))
    by_reason[Reason.FRAGMENTATION] = FRAGMENTATION_RATE, FRAGMENTATION_RATE
    by_reason[Reason.MSS_CLAMP] = MSS_CLAMP_RATE, MSS_CLAMP_RATE
    by_reason[Reason.BGP] = BGP_RATE, BGP_RATE
    by_reason |= dict.fromkeys(SECURED, (secured, min(secured, SECURED_BURST)))
    rates: dict[tuple[str, int], Rate | None] = {
        (meter, reason): rate
        for meter in ("ingress_punts", "egress_punts")
        for reason, rate in by_reason.items()
    }
    for meter, rate in ("discovery_punts", DISCOVERY_RATE_A_PORT), ("bgp_punts", BGP_RATE_A_PORT):
        rates |= {(meter, port): (rate, rate) for port in routing.ports()}
    return rates
