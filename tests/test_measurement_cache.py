"""A measurement runs again when its function's code changes, and only then."""

import os
import subprocess
import sys

from retail_nbdev.experiments.cache import measure_all

SOURCE = """
def measure(sales):
    {docstring}
    def scaled(value):
        {docstring}
        return round(value * {factor}, ndigits=1)
    return [scaled(value) for value in sales if value is not None and str(value) not in {{"a", "b", "c"}}]
"""


def measured(folder, docstring="", factor=2):
    names = {}
    exec(SOURCE.format(docstring=docstring, factor=factor), names)
    return measure_all(names["measure"], {"task": ([1, None],)}, folder, workers=1)["task"]


def test_a_docstring_keeps_the_result(tmp_path):
    assert measured(tmp_path) == measured(tmp_path, docstring='"""Words."""') == [2]
    assert len(list(tmp_path.iterdir())) == 1


def test_a_changed_constant_runs_again(tmp_path):
    assert measured(tmp_path, factor=2) == [2]
    assert measured(tmp_path, factor=3) == [3]


def test_another_process_finds_the_result(tmp_path):
    measured(tmp_path)
    code = f"import pathlib, runpy; runpy.run_path({__file__!r})['measured'](pathlib.Path({str(tmp_path)!r}))"
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"PYTHONHASHSEED": "1"})
    assert len(list(tmp_path.iterdir())) == 1
