"""Imports run one way, and the shipped models have no privileges."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def lint_imports(folder):
    code = "from importlinter.cli import lint_imports_command as lint; lint()"
    command = [sys.executable, "-c", code, "--no-cache", ROOT / "pyproject.toml"]
    environment = os.environ | {"PYTHONUTF8": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_imports_run_one_way():
    done = lint_imports(ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_import_the_wrong_way_is_found(tmp_path):
    shutil.copytree(ROOT / "lgvi", tmp_path / "lgvi")
    (tmp_path / "lgvi" / "_solver" / "wrong.py").write_text("from .._runs import simulate\n")
    done = lint_imports(tmp_path)
    assert done.returncode and "lgvi._solver.wrong" in done.stdout


def imported_from(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_shipped_models_use_only_the_public_interface():
    used = {name for name in imported_from("models") if name.partition(".")[0] == "lgvi"}
    assert used and all(
        re.fullmatch(r"lgvi(\.checks|\.joints|\.typing\.\w+)?", name) for name in used
    )
    assert not [name for name in imported_from("lgvi") if name.startswith(("lgvi_", "models"))]
