"""What a program for the simulated Tofino has in the place of v1model's way through the switch."""

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.layout import Json, Layout

_CHIPS = (1, 2)


def traffic_manager(program: Json, layout: Layout) -> list[str]:
    """The C that ends such a program, or nothing for a v1model program.

    scripts/tna_sim.py marks its JSON with the chip, and names the header in which each pass leaves
    its wishes for runtime/tna.h.
    """
    if "tna" not in program:
        return []
    if (chip := program["tna"]["chip"]) not in _CHIPS:
        raise Unsupported(f"the chip Tofino {chip!r}")
    fields = layout.headers[program["tna"]["traffic"]].fields
    return [
        f"#define CHIP {int(chip)}",
        f"#define PACKET_TOO_SHORT {layout.errors['PacketTooShort']}",
        *(f"#define TRAFFIC_{name} {fields[name].member}" for name in _FIELDS),
        '#include "tna.h"',
    ]


_FIELDS = (
    "is_egress",
    "drop_ctl",
    "has_port",
    "port",
    "copy_to_cpu",
    "group",
    "mirror_session",
    "mirror_bytes",
    "mirror_output",
)
