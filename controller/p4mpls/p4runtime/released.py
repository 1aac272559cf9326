"""What the pipeline of release 0.1.0 cannot do, where its P4Info does not show it.

That release's built-in switch cannot change pipelines in service, so it may go on running its own.
"""

from p4mpls.p4runtime.codes import Encap, Reason
from p4mpls.p4runtime.tables import Call

# The cookie of the v1model pipeline that it shipped.
COOKIE = 0x79909B3F7124EC84

_LATER_DROPS = (Reason.BLACKHOLE, Reason.UNREACHABLE, Reason.PROHIBITED)


def lack(call: Call) -> str | None:
    """What that pipeline would need, to do with this action what today's does."""
    if call.action == "discard" and dict(call.arguments)["reason"] in _LATER_DROPS:
        return "routes that drop"
    if call.action == "via_tunnel":
        arguments = dict(call.arguments)
        if arguments["encap"] == Encap.GRE:
            return "tunnels of type gre"
        if arguments["encap"] != Encap.IPIP and not arguments["label_bytes"]:
            return "the explicit null for a last label that is popped into a tunnel"
    return None
