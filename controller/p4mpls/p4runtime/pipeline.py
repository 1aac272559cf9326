"""The compiler's output for one target."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.model.targets import chip_of, is_hardware
from p4mpls.p4runtime.tables import NOT_TABLES, OPTIONAL_TABLES, RANKS
from p4mpls.system.shipped import PREBUILT

P4INFO = "p4info.json"
BMV2_JSON = "bmv2.json"
TOFINO_FILES = ("bfrt.json", "context.json", "tofino.bin")
_ARCHITECTURES = {1: "tna", 2: "t2na"}
# A group takes up to about this many times its entries while a path's buckets are shared out.
_MEMBERS, _MEMBERS_GROW = ("member", "tunnel_member"), 4


@dataclass(frozen=True)
class Pipeline:
    """A compiled program: its P4Info and its device config."""

    p4info: str
    device_config: bytes

    @cached_property
    def cookie(self) -> int:
        digest = hashlib.sha256(self.p4info.encode() + self.device_config).digest()
        return int.from_bytes(digest[:8])

    @cached_property
    def sizes(self) -> dict[str, int]:
        """How many entries each table is sure to take."""
        tables: list[dict[str, Any]] = json.loads(self.p4info)["tables"]
        sizes = {short_name(table["preamble"]["name"]): _capacity(table) for table in tables}
        if "group" not in sizes:  # On Tofino these are small enough to fill.
            sizes |= {name: sizes[name] // _MEMBERS_GROW for name in _MEMBERS if name in sizes}
        return sizes


def _capacity(table: dict[str, Any]) -> int:
    """Tofino keeps large prefix tables in partitions, which do not fill evenly."""
    is_partitioned = "@alpm(1)" in table["preamble"].get("annotations", ())
    return int(table["size"]) // (2 if is_partitioned else 1)


def short_name(name: str) -> str:
    """A P4 object's name without its controls', which differ from target to target."""
    return name.rpartition(".")[2]


def missing_tables(tables: Iterable[str]) -> list[str]:
    """Those that every p4mpls pipeline has, and that are not among these."""
    known = {*tables, *NOT_TABLES, *OPTIONAL_TABLES}
    return [table for rank in RANKS for table in rank if table not in known]


def pipeline_for(connection: P4Runtime, network_file: Path) -> Pipeline:
    """For Tofino only P4Info is shipped. That is enough to plan with, but not to run."""
    if connection.pipeline is not None:
        return read_pipeline(network_file.parent / connection.pipeline, connection.target)
    return shipped_pipeline(connection.target)


@cache
def shipped_pipeline(target: str) -> Pipeline:
    """A simulation has the P4Info that the Tofino compiler made for its chip."""
    if not (chip := chip_of(target)):
        return read_pipeline(PREBUILT / "v1model", target)
    try:
        p4info = (PREBUILT / _ARCHITECTURES[chip] / P4INFO).read_text("utf-8")
        config = b"" if is_hardware(target) else (PREBUILT / target / BMV2_JSON).read_bytes()
    except OSError as error:
        raise _unreadable(error) from None
    return Pipeline(p4info, config)


def _unreadable(error: OSError) -> P4mplsError:
    return P4mplsError(f"cannot read the pipeline: {error.filename}: {error.strerror}")


@cache
def read_pipeline(folder: Path, target: str) -> Pipeline:
    try:
        config = (
            _stratum_config(folder) if is_hardware(target) else (folder / BMV2_JSON).read_bytes()
        )
        pipeline = Pipeline((folder / P4INFO).read_text("utf-8"), config)
        missing = missing_tables(pipeline.sizes)
    except OSError as error:
        raise _unreadable(error) from None
    except (ValueError, KeyError, TypeError):
        raise P4mplsError(f"{folder / P4INFO} is not P4Info in JSON form") from None
    if missing:
        raise P4mplsError(f"{folder} is not a p4mpls pipeline: it has no table {missing[0]!r}")
    return pipeline


def _stratum_config(folder: Path) -> bytes:
    """Stratum's BfPipelineConfig message, with one profile for all four pipes."""
    bfrt, context, binary = ((folder / name).read_bytes() for name in TOFINO_FILES)
    profile = _protobuf(b"pipe", context, binary, bytes(range(4)))
    return _protobuf(b"p4mpls", bfrt, profile)


def _protobuf(*fields: bytes) -> bytes:
    """A message whose fields are numbered from 1, and are all of the kind that has a length."""
    message = bytearray()
    for number, value in enumerate(fields, 1):
        message.append(number << 3 | 2)
        length = len(value)
        while length > 0x7F:
            message.append(length & 0x7F | 0x80)
            length >>= 7
        message += bytes([length]) + value
    return bytes(message)
