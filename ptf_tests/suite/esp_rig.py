"""ESP as scapy does it, and the keys that it shares with the switch."""

import hashlib

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.ipsec import ESP, SecurityAssociation

from rig import OURS, switch

ESP_KINDS = ("mpls-ip", "mpls-gre")
CIPHERS = ("aes-gcm", "aes-cbc")
OUT, IN = 0x1001, 0x2002


def secret(cipher, spi):
    return hashlib.sha512(spi.to_bytes(4)).digest()[: {"aes-gcm": 20, "aes-cbc": 64}[cipher]]


def association(cipher, spi, key=None):
    key = key or secret(cipher, spi)
    if cipher == "aes-gcm":
        return SecurityAssociation(ESP, spi, crypt_algo="AES-GCM", crypt_key=key)
    keys = {"crypt_key": key[:-32], "auth_key": key[-32:]}
    return SecurityAssociation(ESP, spi, crypt_algo="AES-CBC", auth_algo="SHA2-256-128", **keys)


def as_ip(packet):
    """Read anew, so that lengths and checksums are filled in."""
    data = bytes(packet)
    return (IP if data[0] >> 4 == 4 else IPv6)(data)


def sealed(by, packet, **options):
    return as_ip(by.encrypt(as_ip(packet), **options))


def opened(by, frame):
    return bytes(by.decrypt(as_ip(frame[14:])))


def key_file(folder, cipher, spi):
    (path := folder / f"{spi}.key").write_text(secret(cipher, spi).hex() + "\n")
    return {"spi": spi, "file": str(path)}


def secured(config):
    config["labels"][OURS]["secured"] = True
    return config


def with_esp(folder, kind, outer, cipher="aes-gcm", **tunnel):
    keys = {"send": key_file(folder, cipher, OUT), "receive": key_file(folder, cipher, IN)}
    return secured(switch(kind, outer, esp={"cipher": cipher, **keys}, **tunnel))
