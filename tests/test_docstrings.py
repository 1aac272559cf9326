"""Every module and class of the product has a docstring."""

import ast

from support import ROOT


def test_every_module_and_class_has_a_docstring():
    paths = [*(ROOT / "controller").rglob("*.py"), *(ROOT / "softswitch").rglob("*.py")]
    lacking = [
        f"{path.relative_to(ROOT)} {getattr(node, 'name', '')}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert paths and lacking == []
