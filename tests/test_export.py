"""The package is what the notebooks export, and its imports run one way."""

import ast
import shutil
import subprocess
import sys

LAYERS = """runtime data tables reading datasets features cleaning core evaluation neural models planning
review pipeline reporting experiments""".split()


def modules(package):
    return {str(path.relative_to(package)): path.read_text() for path in package.rglob("*.py")}


def test_the_export_is_current(root, tmp_path, run):
    shutil.copytree(root / "nbs", tmp_path / "nbs")
    shutil.copy(root / "pyproject.toml", tmp_path)
    assert run(program="nbdev-export").returncode == 0
    fresh, committed = modules(tmp_path / "retail_nbdev"), modules(root / "retail_nbdev")
    stale = sorted(name for name in fresh | committed if fresh.get(name) != committed.get(name))
    assert not stale, "Edit the notebooks, run `make export`, and delete modules that no notebook makes"


def test_imports_run_one_way(root):
    backwards = []
    for path in (root / "retail_nbdev").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.level == 2 or "retail_nbdev" in str(node.module)):
                layer = node.module.removeprefix("retail_nbdev.").partition(".")[0]
                if LAYERS.index(layer) > LAYERS.index(path.parent.name):
                    backwards.append((path.name, node.module))
    assert not backwards


def test_the_command_line_starts_without_heavy_libraries():
    code = "import sys, retail_nbdev.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "pandas", "torch", "lightgbm", "matplotlib", "papermill"} & set(loaded.split())
