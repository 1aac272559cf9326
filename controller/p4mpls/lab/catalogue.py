"""The labs that come with the package."""

from pathlib import Path

from p4mpls.check.load import load
from p4mpls.errors import P4mplsError
from p4mpls.system.shipped import TOPOLOGIES


def labs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(TOPOLOGIES.glob("*.yaml"))}


def listing() -> str:
    sections = {name: load(path).network.lab for name, path in labs().items()}
    width = max(map(len, sections))
    return "\n".join(f"{name:{width}}  {lab.description}" for name, lab in sections.items() if lab)


def find(name: str) -> Path:
    if name in labs():
        return labs()[name]
    if Path(name).exists():
        return Path(name)
    raise P4mplsError(f"there is no lab or file named {name!r}. The labs are:\n{listing()}")
