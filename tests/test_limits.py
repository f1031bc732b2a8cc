"""Input past a limit is refused before it fills the memory, and users' text stays text."""

import gzip
import sys
import zipfile

import pandas as pd
import pytest

from retail_nbdev import InputError, read_sales

CAPPED = """
import resource, sys
from retail_nbdev import InputError, get_model, read_sales
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for name in sys.argv[1:]:
    try:
        get_model("naive").fit(read_sales(name), 10**9)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_each_limit_holds_within_2_gib(run, sales, tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"2024-01-01,1\n" * 2**20) * 200)
    (tmp_path / "wide.csv").write_text("\n".join(",".join([cell] * 30_000) for cell in "a12"))
    days = pd.date_range("1990-01-01", periods=12_000).repeat(10)
    pd.DataFrame({"item": [f"P{n // 2}" for n in range(len(days))], "date": days, "units": 1}).to_csv(
        tmp_path / "sparse.csv", index=False
    )
    sales.to_csv(tmp_path / "sales.csv", index=False)
    with pd.ExcelWriter(tmp_path / "corner.xlsx", engine="xlsxwriter") as book:
        sales.to_excel(book, sheet_name="Sales", index=False)
        book.sheets["Sales"].write("XFD1048576", 1)
    done = run(
        "-c", CAPPED, "bomb.gz", "wide.csv", "sparse.csv", "corner.xlsx", "sales.csv", program="python"
    )
    assert done.returncode == 0, done.stderr
    for line, kind in zip(
        done.stdout.splitlines(), ["bytes", "columns", "cells", "cells", "years ahead"], strict=True
    ):
        assert kind in line and "--raise-limits" in line


def test_a_flag_raises_the_limits(cli, sales):
    sales.to_csv("sales.csv", index=False)
    words = ["forecast", "sales.csv", "--horizon", 1200, "--model", "naive", "--no-report"]
    assert "--raise-limits 2" in cli(*words).stderr and cli(*words, "--raise-limits", 2).returncode == 0


def test_an_archive_of_several_files_is_not_read_in_part(sales, tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name in ("north.csv", "south.csv"):
            archive.writestr(name, sales.to_csv(index=False))
    with pytest.raises(InputError, match="north.csv"):
        read_sales(tmp_path / "both.zip")


def test_a_name_like_a_formula_is_defused_and_ordinary_ids_are_kept(cli, sales):
    names = {
        "=1+1": "'=1+1",
        "@SUM(A1)": "'@SUM(A1)",
        "-x": "'-x",
        "-12": "-12",
        "007": "007",
        'a,"b"\nc': 'a,"b"\nc',
    }
    pd.concat([sales[:70].assign(item=name) for name in names]).to_csv("sales.csv", index=False)
    pd.DataFrame({"item": list(names.values()), "on_hand": 1}).to_csv("stock.csv", index=False)
    done = cli(
        *"forecast sales.csv --id item --model naive --no-report --stock stock.csv --totals item".split()
    )
    assert (
        done.returncode == 0
        and cli("inspect", "sales.csv", "--id", "item", "--out", "forecast/tidy.csv").returncode == 0
    )
    for file, column in {
        "forecast": "item",
        "orders": "item",
        "totals": "group",
        "tidy": "unique_id",
    }.items():
        assert set(pd.read_csv(f"forecast/{file}.csv", dtype=str)[column]) - {"all"} == set(names.values())
