"""A hash of code ignores prose and the version of Python, and notices every other change."""

import ast
import shutil
import subprocess
import sys

import pytest

from retail_nbdev.runtime import fingerprints
from retail_nbdev.runtime.cluster import _package_fingerprint
from retail_nbdev.runtime.fingerprints import source_fingerprint

BARE = """
class Shelf:
    def price(self, units=1, *, tax=None, width):
        def rounded(value):
            return round(value, 2)
        return f"costs {rounded(units * 2.5)!r:>{width}} " f"in all", {**self.extra, "€": b"1"}

async def restock():
    await order("tea")
"""
DOCUMENTED = '''
"""A module."""
# %% ../nbs/shelf.ipynb #0a1b2c3d
class Shelf:
    """A class."""

    def price(self, units=1, *, tax=None, width):
        """A method."""
        def rounded(value):
            """A nested function."""
            return round(
                value, 2
            )  # a comment
        return f"costs {rounded(units * 2.5)!r:>{width}} in all", {**self.extra, "€": b"1"}

async def restock():
    """A coroutine."""
    await order('tea')
'''


def test_docstrings_comments_and_layout_do_not_count():
    reworded = DOCUMENTED.replace('"""A ', '"""Another ')
    assert source_fingerprint(BARE) == source_fingerprint(DOCUMENTED) == source_fingerprint(reworded)


@pytest.mark.parametrize("head", ["", "class Empty: ", "def empty(): "])
def test_a_docstring_may_take_the_place_of_a_placeholder(head):
    bodies = ["pass", "...", '"Prose."', '"Prose."; pass', '"Prose."; ...']
    assert len({source_fingerprint(head + body) for body in bodies}) == 1


def test_every_other_change_counts():
    values = ["None", "0", "0.0", "False", "''", "b''", "[]", "()", "...", "1", "'1'", "'é'", r"'\\xe9'"]
    texts = ["f'{a}'", "f'{a!r}'", "f'{a:2}'", "f'{a:{b}}'", "f' {a}'", "f'{a} '", "f'{a}{b}'", "f'{b}{a}'"]
    sources = [f"x = {value}" for value in [*values, *texts, "a[1:]", "a[:1]", "{**a}", "{None: a}"]]
    sources += [
        "def f(): pass",
        "def g(): pass",
        "async def f(): pass",
        "@cache\ndef f(): pass",
        "def f() -> int: pass",
        "def f(*, a=1, b): pass",
        "def f(*, a, b=1): pass",
        "def f(): return 'Prose.'",
        "def f(): return 'Other prose.'",
        "def f(): f'{effect()}'",
        "def f(): b'bytes'",
        "def f(): a()",
        "def f(): a(); 'Not a docstring.'",
        "f = lambda: 'a'",
        "f = lambda: 'b'",
        "if a:\n    b()\n    c()",
        "if a:\n    b()\nc()",
        "if a:\n    b()\nelse:\n    c()",
    ]
    assert len({source_fingerprint(source) for source in sources}) == len(sources)


def test_every_version_of_python_gives_this_hash():
    assert source_fingerprint(BARE) == "f2cb0659fb0421f4"


def test_what_later_versions_add_to_the_tree_does_not_count():
    tree = ast.parse(BARE)
    for node in list(ast.walk(tree)):
        node._fields = (*node._fields, "new_list", "new_option")
        node.new_list = []
        node.new_option = None
        if isinstance(node, ast.JoinedStr):
            node.values.append(ast.Constant(""))
    assert fingerprints._canonical(tree) == fingerprints._canonical(ast.parse(BARE))


def test_the_release_covers_every_module_but_the_index(tmp_path):
    def hash_with(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return _package_fingerprint(tmp_path)

    modules = ["__init__.py", "cli.py", "data/panel.py"]
    hashes = [hash_with(name, text) for name in modules for text in ("x = 1", BARE)]
    assert len(set(hashes)) == len(hashes)
    assert hash_with("cli.py", DOCUMENTED) == hashes[-1]
    assert hash_with("_modidx.py", "d = {}") == hashes[-1]
    assert hash_with("data/panel-checkpoint.py", "half a line (") == hashes[-1]
    (tmp_path / "data/panel.py").rename(tmp_path / "data/table.py")
    assert _package_fingerprint(tmp_path) != hashes[-1]


def test_cached_work_outlives_new_prose_and_not_new_code(root, tmp_path):
    package = tmp_path / "retail_nbdev"
    shutil.copytree(root / "retail_nbdev", package, ignore=shutil.ignore_patterns("__pycache__"))
    program = """
from retail_nbdev.runtime.cluster import release
from retail_nbdev.runtime.fingerprints import code_fingerprint
print(code_fingerprint("retail_nbdev.data.panel"), release(), sep="|")
"""

    def hashes_with(name, text):
        path = package / name
        original = (root / "retail_nbdev" / name).read_text(encoding="utf-8")
        path.write_text(original + text, encoding="utf-8")
        command = [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + program]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("|")

    code, release = hashes_with("data/calendar.py", BARE)  # which the panel imports
    assert hashes_with("data/calendar.py", DOCUMENTED.replace('"""A module."""', "")) == [code, release]
    same_code, other_release = hashes_with("cli.py", BARE)
    assert same_code == code and other_release != release
    assert hashes_with("data/calendar.py", BARE.replace("2.5", "2.6"))[0] != code
