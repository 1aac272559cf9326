"""The tokens that REST accepts. No error quotes one, or any part of a line that may have one."""

import hmac
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from p4mpls.errors import P4mplsError
from p4mpls.model.source import Unreadable, decode

# The name that revisions have for P4MPLS_TOKEN.
ADMIN = "admin"

_VARIABLES = {"P4MPLS_TOKEN": (ADMIN, True), "P4MPLS_READ_TOKEN": ("reader", False)}
_ACCESS = {"read": False, "write": True}
_LARGEST_FILE = 1 << 20


@dataclass(frozen=True)
class Token:
    """A secret, the name that stands for it in revisions, and whether it may change anything."""

    name: str
    may_write: bool
    secret: str = field(repr=False)


def configured() -> list[Token]:
    """Those of the two variables, and of the file that P4MPLS_TOKENS_FILE names."""
    tokens, seen = [], dict[tuple[str, str], str]()
    for source, token in (*_of_variables(), *_of_file()):
        if not all("!" <= letter <= "~" for letter in token.secret):
            raise P4mplsError(f"{source} may have only ASCII letters, digits and punctuation")
        for part in (("secret", token.secret), ("name", token.name)):
            if (first := seen.setdefault(part, source)) != source:
                raise P4mplsError(f"{source} has the same {part[0]} as {first}")
        tokens.append(token)
    return tokens


def presented(tokens: Sequence[Token], authorization: str) -> Token | None:
    """The token in an Authorization header. All are compared, so the time tells nothing."""
    scheme, _, given = authorization.partition(" ")
    secret = given.strip().encode("latin-1")
    same = [each for each in tokens if hmac.compare_digest(secret, each.secret.encode())]
    return same[0] if same and scheme.lower() == "bearer" else None


def _of_variables() -> Iterator[tuple[str, Token]]:
    for variable, (name, may_write) in _VARIABLES.items():
        if secret := os.environ.get(variable, "").strip():
            yield variable, Token(name, may_write, secret)


def _of_file() -> Iterator[tuple[str, Token]]:
    if not (path := os.environ.get("P4MPLS_TOKENS_FILE")):
        return
    lines = [(n, line.split()) for n, line in enumerate(_read(Path(path)).splitlines(), 1)]
    if not (lines := [(n, words) for n, words in lines if words and words[0][0] != "#"]):
        raise P4mplsError(f"{path} has no token; a line is NAME read|write SECRET")
    for number, words in lines:
        source = f"line {number} of {path}"
        if len(words) != 3 or words[1].lower() not in _ACCESS:
            raise P4mplsError(f"{source} is not NAME read|write SECRET")
        if not re.fullmatch(r"[\w.@+-]{1,64}", words[0]):
            raise P4mplsError(f"{source}: a name has up to 64 letters, digits and . @ + - _")
        yield source, Token(words[0], _ACCESS[words[1].lower()], words[2])


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) <= _LARGEST_FILE:
            return decode(data)
        cause: str | None = "it has more than 1 MiB"
    except OSError as error:
        cause = error.strerror
    except Unreadable:
        cause = "it is not text"
    # The variable may hold a secret by mistake, so a name that leads nowhere is left out.
    name = path if os.path.lexists(path) else "the file that P4MPLS_TOKENS_FILE names"
    raise P4mplsError(f"cannot read {name}: {cause}")
