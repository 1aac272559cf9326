"""The command's help and usage errors, which break when Typer and Click do not suit each other."""

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from p4mpls.cli import app


@pytest.mark.parametrize("name", get_command(app).commands)
def test_each_subcommand_has_help(name):
    result = CliRunner().invoke(app, [name, "--help"], prog_name="p4mpls")
    assert result.exit_code == 0 and f"Usage: p4mpls {name}" in result.output


def test_a_missing_argument_is_named():
    result = CliRunner().invoke(app, ["check"])
    assert result.exit_code == 2 and "Missing argument" in result.output
