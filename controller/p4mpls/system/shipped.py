"""Finds the files that come with the package, in a wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent.parent

PREBUILT = _ROOT / "p4src" / "prebuilt"
TOPOLOGIES = _ROOT / "topologies"
