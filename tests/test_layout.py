"""Packages talk through named interfaces. `make lint` checks the direction of their imports."""

import ast

from support import ROOT

PACKAGE = ROOT / "ecosim"
# They reach into Mesa.
FOREIGN = {"model/mesa_compat/__init__.py", "model/mesa_compat/events.py"}


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_package_uses_the_underscores_of_another():
    defined, used = {}, []
    for file in PACKAGE.rglob("*.py"):
        path = file.relative_to(PACKAGE)
        own = defined.setdefault(path.parts[0], set())
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.keyword):
                own.add(node.arg)
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("ecosim"):
                assert not any(private(each.name) for each in node.names), path
            elif isinstance(node, ast.Attribute) and private(node.attr):
                if ast.unparse(node.value) in ("self", "cls", "super()"):
                    own.add(node.attr)
                elif path.as_posix() not in FOREIGN:
                    used.append((path, node.attr))
    lines = sum(file.read_text("utf-8").count("\n") for file in PACKAGE.rglob("*.py"))
    assert 50 < len(used) < 5 * lines / 1000
    assert [(str(p), name) for p, name in used if name not in defined[p.parts[0]]] == []
