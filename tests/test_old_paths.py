"""Every name that a released module exported still imports from its path, and takes the same arguments.

`released_names.txt` is what `python tests/test_old_paths.py` prints. After a release, add its new lines.
"""

import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import retail_nbdev

RECORD = Path(__file__).parent / "released_names.txt"


def arguments(value):
    """Such as `(panel, horizon=, *, seed=)`, where `=` marks a default. Empty unless it is our own callable."""
    is_ours = getattr(value, "__module__", "").startswith("retail_nbdev")
    if not is_ours or not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return ""
    if inspect.isclass(value) and issubclass(value, dict | Exception):
        return ""
    words = []
    for argument in inspect.signature(value).parameters.values():
        if argument.kind == argument.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind, "")
        words.append(stars + argument.name + ("" if argument.default is argument.empty else "="))
    return f"({', '.join(words)})"


def members(kind):
    """The public members of a class. A user's model also overrides and calls the private ones of its base."""
    is_a_base = inspect.isabstract(kind)
    names = [name for name in vars(kind) if not name.startswith(("__", "_abc"))]
    return [name for name in names if is_a_base or not name.startswith("_")]


def exported_names():
    for found in pkgutil.walk_packages(retail_nbdev.__path__, "retail_nbdev."):
        module, path = import_module(found.name), found.name.removeprefix("retail_nbdev.")
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            yield f"{path}:{name}{arguments(value)}"
            if inspect.isclass(value) and value.__module__ == found.name:
                for member in members(value):
                    yield f"{path}:{name}.{member}{arguments(getattr(value, member))}"


def released():
    return [re.fullmatch(r"(.*):([\w.]*)(.*)", line).groups() for line in RECORD.read_text().splitlines()]


def accepts(now, then):
    """Whether every call that suited the arguments `then` suits those of `now`."""
    now, then = (re.findall(r"[\w*=]+", text) for text in (now, then))
    before_star = then[: then.index("*") if "*" in then else None]
    positional = [word.rstrip("=") for word in before_star if not word.startswith("**")]
    keeps_order = [word.rstrip("=") for word in now[: len(positional)]] == positional
    keeps_all = all(word in now or f"{word}=" in now for word in then)
    needs_no_more = all(word in then or word.endswith("=") or word.startswith("*") for word in now)
    return keeps_order and keeps_all and needs_no_more


def test_a_changed_signature_is_noticed():
    assert accepts("(a, b=, c=, *, d=)", "(a, b)")
    assert accepts("(a, *, b=, **rest)", "(a, **rest)") and not accepts("(a)", "(a, **rest)")
    for changed in ("(b, a)", "(a)", "(a, b, c)", "(a, *, b)", "(a, c)"):
        assert not accepts(changed, "(a, b)")


def test_every_released_name_imports_and_takes_its_arguments():
    broken = []
    for path, name, then in released():
        try:
            value = pkgutil.resolve_name(f"retail_nbdev.{path}:{name}")
        except (ImportError, AttributeError):
            broken.append(f"{path}:{name} is gone: add it to nbs/api/old_paths.ipynb")
            continue
        if then and not accepts(arguments(value), then):
            broken.append(f"{path}:{name} took {then}, and now takes {arguments(value)}")
    assert not broken


def test_a_star_import_brings_every_released_name():
    for path, name, _ in released():
        assert name.partition(".")[0] in import_module(f"retail_nbdev.{path}").__all__, path


def test_an_old_path_is_the_new_module_in_a_fresh_process():
    code = """
import retail_nbdev.training.rules
from retail_nbdev.data import events
from retail_nbdev.reporting.cli import main
from retail_nbdev import cli
from retail_nbdev.data import holidays
from retail_nbdev.models import base_point_forecast
assert retail_nbdev.training.rules is base_point_forecast and events is holidays and main is cli.main
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_project_uses_no_old_path(root):
    from retail_nbdev.old_paths import MOVED

    modules = "|".join(re.escape(old) for old in MOVED if ":" not in old)
    uses = [rf"retail_nbdev\.({modules})\b"]
    for old in MOVED:
        if ":" not in old:
            folder, module = old.split(".")
            uses += [rf"retail_nbdev\.{folder} import [\w, ]*\b{module}\b"]
        else:
            path, name = old.split(":")
            uses += [rf"retail_nbdev\.{re.escape(MOVED.get(path, path))} import [\w, ]*\b{name}\b"]
    files = [*root.glob("nbs/**/*.ipynb"), *root.glob("reports/*/*.ipynb"), *root.glob("tests/*.py")]
    files = [path for path in [*files, *root.glob("*.md")] if "old_paths" not in path.stem]
    pattern = re.compile("|".join(uses))
    assert [path.name for path in files if pattern.search(path.read_text(encoding="utf-8"))] == []


if __name__ == "__main__":
    print(*exported_names(), sep="\n")
