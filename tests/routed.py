"""A switch with a route of every kind, and some that are not installed."""

from rig import CORE_ROUTER, EASTWARD, LOCAL, switch

FAR_PE, LOST = "10.255.0.7", "10.66.0.1"
BY_CORE = {"via": CORE_ROUTER[4]}


def routed():
    config = switch()
    config["vrfs"] = {"blue": {"loopbacks": ["10.77.0.1"]}}
    config["interfaces"]["spare"] = {"port": 5, "addresses": ["172.16.5.1/24"], "enabled": False}
    config["tunnels"]["off"] = {
        "type": "mpls-gre",
        "local": LOCAL[4],
        "remote": "10.255.0.8",
        "enabled": False,
    }
    spare = {"tunnel": "t", "push": [701], "backup": True}
    beneath = {"address": FAR_PE, "vrf": "default"}
    config["routes"] += [
        {"prefix": FAR_PE, "paths": [EASTWARD | {"push": [700]}, spare]},
        {"prefix": "10.3.0.0/16", "vrf": "red", "recursive": beneath, "push": [30]},
        {"prefix": "10.4.0.0/16", "vrf": "red", "recursive": "10.3.0.9", "push": [40]},
        {"prefix": "10.3.5.0/24", "vrf": "red", "recursive": LOST},
        {"prefix": "10.5.0.0/16", "vrf": "red", "tunnel": "off", "push": [50]},
        {"prefix": "10.6.0.0/16", "vrf": "red", "drop": "prohibit"},
        {"prefix": "10.0.0.0/8", "vrf": "blue", "lookup": "red"},
        {"prefix": "10.8.0.0/16", "via": "172.16.5.2"},
    ]
    config["labels"] |= {
        400: {"swap": [41], "recursive": FAR_PE},
        401: {"swap": [42], "recursive": {"address": LOST, "vrf": "red"}},
        402: {"swap": [43], "tunnel": "off"},
    }
    return config
