"""Reads certificates and keys. No error shows what is in the file."""

from pathlib import Path

from p4mpls.errors import P4mplsError

_LARGEST = 1 << 20


def read_pem(name: str | Path) -> bytes:
    try:
        if not Path(name).is_file():
            raise P4mplsError(f"cannot read {name}: there is no such file")
        with open(name, "rb") as file:
            content = file.read(_LARGEST)
    except OSError as error:
        raise P4mplsError(f"cannot read {name}: {error.strerror}") from None
    if b"-----BEGIN " not in content:
        raise P4mplsError(f"{name} is no certificate or key in PEM form")
    if b"ENCRYPTED" in content:
        raise P4mplsError(f"{name} has a passphrase; give a key without one")
    return content
