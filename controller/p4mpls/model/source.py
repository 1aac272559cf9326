"""Turns the bytes of a YAML or JSON file into plain data.

Every YAML scalar stays a string, for its key's type to read. That is why a MAC address is not
taken for a base-60 number, nor a VRF named `no` for false.
"""

import codecs
import json
from dataclasses import dataclass, field
from typing import Any

import yaml

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.quoting import quoted, shortened

MAX_BYTES = 256 << 20
MAX_DEPTH = 32
MAX_VALUES = 20_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Unreadable(Exception):
    """The text is so broken that nothing more can be said of it."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        self.fault = Fault((), cause, line=line)


def decode(raw: bytes) -> str:
    if len(raw) > MAX_BYTES:
        raise Unreadable(f"the file is larger than {MAX_BYTES >> 20} MiB")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        raise Unreadable(
            f"byte 0x{error.object[error.start]:02x} is not valid {error.encoding.upper()};"
            " save the file as UTF-8",
            before.count("\n") + 1,
        ) from None


def parse(text: str) -> tuple[Any, list[Fault]]:
    """Return the data, and a fault for each repeated key."""
    if _is_braced(text):
        try:
            return json.loads(text, object_pairs_hook=_refuse_repeats), []
        except (ValueError, RecursionError):
            pass  # It may be YAML, and YAML's reader can say on which line a fault lies.
    builder = _Builder(text)
    return builder.document, builder.faults


class Lines:
    """Finds the line of a key. It reads the text again, so make one only when there is a fault."""

    def __init__(self, text: str) -> None:
        self._exact: dict[KeyPath, int] = {}
        try:
            _Builder(text, self._exact)
        except Unreadable:
            self._exact.clear()  # JSON that YAML cannot read.
        self._folded = {_fold(path): line for path, line in reversed(self._exact.items())}

    def find(self, path: KeyPath) -> int:
        """The line of `path` or, if the file lacks that key, of the nearest one that holds it."""
        for size in range(len(path), 0, -1):
            if line := self._exact.get(path[:size]) or self._folded.get(_fold(path[:size])):
                return line
        return 1


def _fold(path: KeyPath) -> KeyPath:
    return tuple(str(step).strip().lower() for step in path)


def _is_braced(text: str) -> bool:
    return text[:1000].lstrip().startswith("{")


def _refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) != len(pairs):
        raise ValueError("repeated key")
    return result


@dataclass(slots=True)
class _Open:
    """A map or list whose end has not been read yet."""

    value: Any
    path: KeyPath
    anchor: str | None
    values_before: int
    key: str | None = None
    key_line: int = 0
    merges: list[Any] = field(default_factory=list)


class _Builder:
    """Builds data from the parser's events, without recursion."""

    def __init__(self, text: str, lines: dict[KeyPath, int] | None = None) -> None:
        self.document: Any = None
        self.faults: list[Fault] = []
        self._lines = lines
        self._stack: list[_Open] = []
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        try:
            source = text.replace("\t", " ") if _is_braced(text) else text
            for event in yaml.parse(source, _Loader):
                self._take(event)
        except yaml.MarkedYAMLError as error:
            raise _syntax_error(error, text) from None
        except yaml.reader.ReaderError as error:
            line = text.encode()[: error.position].count(b"\n") + 1
            raise Unreadable(f"character {error.character:#x} is not allowed", line) from None

    def _take(self, event: Any) -> None:
        line = event.start_mark.line + 1
        self._values += 1
        if isinstance(event, yaml.ScalarEvent):
            is_key = self._expects_key()
            value = None if event.value in _NULLS and not (event.style or is_key) else event.value
            if event.anchor:
                self._anchors[event.anchor] = (value, 1)
            self._note(line)
            self._add(value, line)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(self._stack) == MAX_DEPTH:
                raise Unreadable(f"nested more than {MAX_DEPTH} levels deep", line)
            empty: Any = {} if isinstance(event, yaml.MappingStartEvent) else []
            self._note(line)
            self._stack.append(_Open(empty, self._next_path(), event.anchor, self._values))
        elif isinstance(event, yaml.CollectionEndEvent):
            self._close(line)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise Unreadable(
                    f"*{shortened(event.anchor or '')} refers to no finished anchor", line
                )
            value, size = self._anchors[event.anchor]
            self._values += size
            if self._values > MAX_VALUES:
                raise Unreadable(f"aliases expand to more than {MAX_VALUES:,} values", line)
            self._note(line)
            self._add(value, line)

    def _close(self, line: int) -> None:
        done = self._stack.pop()
        for merged in done.merges:
            if not isinstance(merged, dict):
                raise Unreadable("<< takes a map, or a list of maps", line)
            done.value = merged | done.value
        if done.anchor:
            self._anchors[done.anchor] = (done.value, self._values - done.values_before)
        self._add(done.value, line)

    def _expects_key(self) -> bool:
        top = self._stack[-1] if self._stack else None
        return top is not None and top.key is None and isinstance(top.value, dict)

    def _next_path(self) -> KeyPath:
        if not self._stack:
            return ()
        top = self._stack[-1]
        return (*top.path, len(top.value) if top.key is None else top.key)

    def _note(self, line: int) -> None:
        if self._lines is not None and self._stack and not self._expects_key():
            top = self._stack[-1]
            self._lines.setdefault(self._next_path(), line if top.key is None else top.key_line)

    def _add(self, value: Any, line: int) -> None:
        if not self._stack:
            if self.document is not None and value is not None:
                raise Unreadable("the file holds more than one YAML document", line)
            self.document = self.document if value is None else value
            return
        top = self._stack[-1]
        if isinstance(top.value, list):
            top.value.append(value)
        elif top.key is None:
            if not isinstance(value, str):
                raise Unreadable("a key must be a single word or number", line)
            top.key, top.key_line = value, line
        else:
            if top.key == "<<":
                top.merges += value if isinstance(value, list) else [value]
            elif top.key in top.value:
                cause = f"the key {quoted(top.key)} is repeated"
                self.faults.append(Fault((*top.path, top.key), cause, line=top.key_line))
            else:
                top.value[top.key] = value
            top.key = None


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> Unreadable:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    cause = f"not valid YAML: {shortened(str(error.problem))}"
    if error.context and error.context_mark:
        cause += f", {error.context} that starts on line {error.context_mark.line + 1}"
    content = "".join(text.splitlines()[line - 1 : line])
    if "\t" in content[: len(content) - len(content.lstrip())]:
        cause += "; indent with spaces, not tabs"
    elif "\xa0" in text:
        cause += f"; line {text.count(chr(10), 0, text.index(chr(0xA0))) + 1} has a no-break space"
    elif "::" in content:
        cause += "; an IPv6 address that begins or ends with a colon needs quotes"
    return Unreadable(cause, line)
