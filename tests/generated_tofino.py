"""The seeded networks, cut down to what a Tofino takes, with nothing left to a hash."""

import json

from generated import network
from p4mpls.check.load import validate
from p4mpls.model.targets import TOFINO_MAX_PUSH

# What has one of these keys is still the same kind of thing without it.
_OPTIONAL = {
    "boundary",
    "tcp_mss",
    "key",
    "checksum",
    "sequence",
    "qos",
    "ttl",
    "payload",
    "secured",
}


def fitted(seed, target):
    """Whatever `check` refuses is left out, so the networks grow with the chip's features."""
    config = json.loads(json.dumps(network(seed)))  # Faults name labels as text.
    del config["label_spaces"], config["interfaces"]["west"]["space"]
    for tunnel in config["tunnels"].values():
        tunnel["entropy"] = False
    for entry in (*config["routes"], *config["labels"].values()):
        if paths := entry.get("paths"):
            # Two backups would share flows, and a recursive path may bring one of its own.
            is_plain = not any("recursive" in path for path in paths[:2])
            paths[1:] = [path | {"backup": True} for path in paths[1:2] if is_plain]
        for hop in (entry, *entry.get("paths", ())):
            for key in {"push", "swap"} & hop.keys():
                if isinstance(hop[key], list):
                    del hop[key][TOFINO_MAX_PUSH:]
    while paths := _faults(config, target):
        gone = set()
        for path in paths:
            if len(path) == 1:
                del config[path[0]]
            elif len(path) == 3 and path[2] in _OPTIONAL:
                del config[path[0]][path[1]][path[2]]
            else:
                gone.add(path[:2])
        for collection, name in sorted(gone, reverse=True):
            del config[collection][name]
    return config


def _faults(config, target):
    switch = config | {"p4runtime": {"target": target}}
    _, faults = validate({"version": 1, "switches": {"s": switch}})
    return {fault.path[2:] for fault in faults if not fault.warning}
