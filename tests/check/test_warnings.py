"""A warning from the C compiler fails the tests, and stops no user's switch."""

import pytest

from p4mpls_switch import compiler
from p4mpls_switch.errors import SwitchError


def test_a_warning_is_an_error_only_here(tmp_path, monkeypatch):
    source = "int f(void) { int unused; return 4; }"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(SwitchError, match="unused"):
        compiler.load(source, "a program")
    monkeypatch.delenv("P4MPLS_CFLAGS")
    assert compiler.load(source, "a program").f() == 4
