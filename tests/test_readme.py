"""Each figure in the README's results is the one that its committed report holds."""

import re

import pandas as pd


def test_the_figures_come_from_the_reports(root):
    def table(study, name, *index):
        return pd.read_csv(root / "reports" / study / "tables" / f"{name}.csv").set_index(list(index))

    def scores(study):
        return pd.read_csv(root / "reports" / study / "scores.csv").value

    checked = 0
    results = (root / "README.md").read_text().partition("## Results")[2].partition("\n## ")[0]
    for study, text in re.findall(
        r"^\| \[[^]]*\]\(reports/(\w+)/report.ipynb\)[^|]*\|(.*)\|$", results, re.M
    ):
        tables = [
            pd.read_csv(path).select_dtypes("number").stack()
            for path in (root / "reports" / study).rglob("*.csv")
        ]
        values = pd.concat(tables).dropna().abs()
        for number, decimals, percent in re.findall(r"\*\*(\d[\d,]*(?:\.(\d+))?)(%?)\*\*", text):
            shown = {f"{value * (100 if percent else 1):,.{len(decimals)}f}" for value in values}
            assert number in shown, (study, number)
            checked += 1
    assert checked > 15
