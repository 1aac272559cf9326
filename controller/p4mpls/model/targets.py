"""The kinds of switch that `target` can name, and limits that matter beyond their own rules."""

# Our simulation of each Tofino, which is the built-in switch running the Tofino program.
SIMULATIONS = {"tna-sim": 1, "t2na-sim": 2}
# The generation of Tofino whose program and limits a target has.
CHIPS = {"tofino": 1, "tofino2": 2, **SIMULATIONS}
# The switches that a command can start by itself.
SOFTWARE_TARGETS = ("builtin", "bmv2", *SIMULATIONS)

# The most labels that Tofino pushes, or swaps to.
TOFINO_MAX_PUSH = 4


def chip_of(target: str) -> int:
    """1 or 2 for a Tofino, real or simulated, and 0 for a target that runs the v1model program."""
    return CHIPS.get(target, 0)


def stand_in(target: str) -> str:
    """The built-in switch, with the program that this target runs."""
    return ("builtin", *SIMULATIONS)[chip_of(target)]


def is_hardware(target: str) -> bool:
    return target in CHIPS and target not in SIMULATIONS


def is_builtin(target: str) -> bool:
    """Whether the switch is the built-in one, whichever program it runs."""
    return target == "builtin" or target in SIMULATIONS


def usual_cpu_port(target: str) -> int:
    """On a Tofino that is the PCIe port; of a Tofino 1 with four pipes."""
    return (255, 320, 0)[chip_of(target)]
