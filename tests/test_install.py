"""The package installs from its sdist, its wheel and a git URL, and then works outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("install")]
SOURCES = (
    "settings.ini setup.py pyproject.toml MANIFEST.in README.md retail_nbdev nbs/studies nbs/assets".split()
)
WHERE = "from retail_nbdev.reporting.notebook_runner import study_path; print(study_path('forecast'))"


def call(*words, **settings):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(root, tmp_path_factory):
    """What pip is given for each way. `build` makes the wheel from the sdist."""
    clone = tmp_path_factory.mktemp("clone")
    (clone / "nbs").mkdir()
    for name in SOURCES:
        if (root / name).is_dir():
            shutil.copytree(root / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(root / name, clone)
    git = ["git", "-C", clone, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    no_outer_repository = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    for words in (["init"], ["add", "."], ["commit", "-m", "Sources"]):
        call(*git, *words, env=no_outer_repository)
    call(sys.executable, "-m", "build", "--no-isolation", cwd=clone)
    [sdist], [wheel] = clone.glob("dist/*.tar.gz"), clone.glob("dist/*.whl")
    return {"sdist": sdist, "wheel": wheel, "git": f"git+{clone.as_uri()}"}


@pytest.mark.parametrize("way", ["sdist", "wheel", "git"])
def test_an_installed_copy(sources, way, root, sales, tmp_path):
    target = tmp_path / "installed"
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile", "--no-cache-dir"]
    call(sys.executable, "-m", "pip", "install", *offline, "--target", target, sources[way])
    for folder, pattern, installed in [
        ("retail_nbdev", "**/*.py", ""),
        ("nbs/studies", "*.ipynb", "studies"),
        ("nbs/assets", "*", "assets"),
    ]:
        for path in (root / folder).glob(pattern):
            assert (target / "retail_nbdev" / installed / path.relative_to(root / folder)).is_file()

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    assert call(sys.executable, "-c", WHERE, **outside).strip() == str(
        target / "retail_nbdev/studies/forecast.ipynb"
    )
    if way == "wheel":  # the three hold the same files
        sales.to_csv(tmp_path / "sales.csv", index=False)
        call(target / "bin/retail-nbdev", "forecast", "sales.csv", "--model", "naive", **outside)
        assert (tmp_path / "forecast/report.html").is_file()
