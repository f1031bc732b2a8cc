"""Pivot tables and accounting reports give the sales that they were made from, or are refused with the cause."""

import csv
from itertools import groupby

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, read_sales
from retail_nbdev.data.panel import tidy
from retail_nbdev.tables.dates import read_dates
from retail_nbdev.tables.files import read_table
from retail_nbdev.tables.period_numbers import join_date, numbered_calendar

MONTHS = pd.date_range("2022-09-01", periods=8, freq="MS")
RANGE = {"Bath": ["Soap", "Sponge", "Towel"], "Garden": ["Rake"], "Kitchen": ["Ladle", "Whisk"]}
TOTAL_WORDS = ["Total", "Ergebnis", "集計", "Yhteensä", "Σύνολο"]
MONTH_NAMES = [
    "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(),
    "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь".split(),
    [f"{month}月" for month in range(1, 13)],
]


def saved(folder, rows, kind="csv"):
    path = folder / f"report.{kind}"
    width = max(map(len, rows))
    rows = [[*row, *[""] * (width - len(row))] for row in rows]
    if kind == "xlsx":
        pd.DataFrame(rows).to_excel(path, header=False, index=False, engine="xlsxwriter")
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    return path


@pytest.fixture
def read(tmp_path):
    def read_text(text, **flags):
        lines = [line.strip() for line in text.strip().splitlines()]
        (tmp_path / "report.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_sales(tmp_path / "report.csv", **flags)

    return read_text


def totals(panel):
    return tidy(panel).groupby("unique_id").y.sum().to_dict()


def noted(panel, text):
    return any(text in note for note in panel.notes)


# One known panel, in the layouts of a pivot table.


def known_sales(rng, levels, mean):
    keys = [(shop, kind, item) for shop in ("East", "West") for kind in RANGE for item in RANGE[kind]]
    rows = pd.DataFrame(
        [(*key, month) for key in keys for month in MONTHS], columns=["shop", "kind", "item", "date"]
    )
    rows["units"] = rng.poisson(mean, len(rows)) + rows.date.isin(MONTHS[[0, -1]])
    rows = rows.groupby([*levels, "date"], as_index=False).units.sum()
    return rows.assign(year=rows.date.dt.year)


def nested(rows, fields, numbers, subtotals, path=()):
    """The lines of a pivot table: what each is, the labels down to it, and its numbers."""
    for label, group in rows.groupby(fields[0]):
        here = (*path, label)
        if len(fields) == 1:
            yield "detail", here, numbers(group)
            continue
        yield "heading", here, numbers(group) if subtotals == "above" else []
        yield from nested(group, fields[1:], numbers, subtotals, here)
        if subtotals == "below":
            yield "total", here, numbers(group)


def laid_out(lines, depth, layout, repeat, word):
    previous = ()
    for role, path, numbers in lines:
        labels = [*path[:-1], f"{path[-1]} {word}" if role == "total" else path[-1]]
        if layout == "compact":
            yield [labels[-1], *numbers]
        elif layout == "outline" or role != "heading":
            if not repeat:
                is_new = [
                    layout == "tabular" and path[: n + 1] != previous[: n + 1] for n in range(len(path) - 1)
                ]
                labels = [label if new else "" for label, new in zip(labels, [*is_new, True])]
            yield [*labels, *[""] * (depth - len(labels)), *numbers]
            previous = path


def random_pivot(seed):
    """The cells of a pivot table, the sales that it holds, and a description of it."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    levels = pick(["item"], ["kind", "item"], ["shop", "item"], ["shop", "kind", "item"])
    sales = known_sales(rng, levels, mean=pick(1, 6, 300))
    layout = pick("compact", "outline", "tabular")
    subtotals = pick("below", None) if layout == "tabular" else pick("above", "above", "below", None)
    word, names, zero = pick(*TOTAL_WORDS), pick(*MONTH_NAMES), pick(0, "")
    has_total_row, has_total_column, has_years = rng.random(3) < [0.7, 0.7, 0.4]
    dates = ["year", "date"] if has_years else ["date"]
    shape = pick("across", "across", "dates inside", "dates outside", "products across")
    fields, across = {
        "across": (levels, "date"),
        "dates inside": (
            [*levels[-2:], *dates] if "shop" not in levels[:-2] else ["shop", "item", *dates],
            None,
        ),
        "dates outside": ([*dates, *(level for level in levels if level != "kind")], None),
        "products across": ([*(level for level in levels if level == "shop"), *dates], "item"),
    }[shape]
    spelling = pick("%Y-%m-%d", "%b %Y", "%Y-%m")

    def shown(label):
        if not isinstance(label, pd.Timestamp):
            return label
        return names[label.month - 1] if has_years else label.strftime(spelling)

    columns = [("", pick("Sum of Units", "Zz"), None)]
    if across:
        columns = [("", shown(label), [label]) for label in sorted(sales[across].unique())]
    if across == "date" and has_years:
        columns, has_year_totals = [], pick(True, False)
        for year, months in groupby(MONTHS, lambda month: month.year):
            months = list(months)
            columns += [(year if month == months[0] else "", shown(month), [month]) for month in months]
            columns += [(f"{year} {word}", "", months)] * has_year_totals
    is_stacked = any(upper for upper, _, _ in columns)
    if across and (has_total_column or shape == "products across"):
        columns.append((word, "", None) if is_stacked else ("", word, None))

    def numbers(group):
        sums = group.groupby(across).units.sum().to_dict() if across else {"": group.units.sum()}
        cells = [int(sum(sums.get(label, 0) for label in labels or sums)) for _, _, labels in columns]
        return [cell or (zero if across else 0) for cell in cells]

    lines = [
        (role, tuple(map(shown, path)), cells)
        for role, path, cells in nested(sales, fields, numbers, subtotals)
    ]
    body = list(laid_out(lines, len(fields), layout, repeat=pick(False, False, True), word=word))
    width = 1 if layout == "compact" else len(fields)
    heads = (
        [pick("Row Labels", "Rijlabels")] if layout == "compact" else [f"Xy{'abcd'[n]}" for n in range(width)]
    )
    if has_total_row:
        body.append([word, *[""] * (width - 1), *numbers(sales)])
    header = [[*heads, *(lower for _, lower, _ in columns)]]
    if is_stacked:
        header.insert(0, [*[""] * width, *(upper for upper, _, _ in columns)])
    if shape == "across" and rng.random() < 0.3:
        header[-1].append("Remark")
        body[-1 - has_total_row] += ["checked"] * (len(body[-1 - has_total_row]) > width)
    for _ in range(pick(0, 0, 2)):
        body.insert(rng.integers(1, len(body)), [])
    titles = pick(
        [], [["Sum of Units", *[""] * (width - 1), "Column Labels"]] * bool(across), [["Sales"], []]
    )
    return [*titles, *header, *body], sales, (seed, shape, layout, fields, subtotals)


def holds(panel, sales):
    expected = sales.pivot_table("units", [name for name in ("shop", "item") if name in sales], "date")
    same_dates = panel.dates.tolist() == MONTHS.tolist()
    return same_dates and sorted(panel.sales.tolist()) == sorted(expected.to_numpy().tolist())


def test_random_pivots_are_read_right_or_refused(tmp_path):
    n_right, n_tried = 0, 40
    for seed in range(n_tried):
        cells, sales, description = random_pivot(seed)
        try:
            panel = read_sales(saved(tmp_path, cells, "xlsx" if seed % 3 == 0 else "csv"))
        except InputError as error:
            assert str(error).startswith("report."), description
            continue
        assert holds(panel, sales), description
        n_right += 1
    assert n_right >= 0.9 * n_tried


# Each kind, by hand.

COMPACT = """
    Sum of Pieces,Column Labels,,,
    Row Labels,Jan 2024,Feb 2024,Mar 2024,Grand Total
    Bath,19,25,41,85
    Soap,12,9,30,51
    Towel,7,16,11,34
    Garden,3,8,5,16
    Rake,3,8,5,16
    Grand Total,22,33,46,101
"""


def test_a_compact_pivot_keeps_its_groups_and_counts_what_it_leaves_out(read):
    panel = read(COMPACT)
    assert totals(panel) == {"Rake": 16, "Soap": 51, "Towel": 34}
    assert panel.static.to_dict("list") == {"group": ["Garden", "Bath", "Bath"]}
    assert noted(panel, "2 rows of headings and their subtotals (row 3, 6)")
    assert noted(panel, "1 row of totals (row 8)") and noted(panel, '1 column of totals: "Grand Total"')
    assert totals(read(COMPACT, id="group")) == {"Bath": 85, "Garden": 16}


def test_subtotals_that_fit_no_pattern_are_refused(read):
    with pytest.raises(InputError, match="subtotals.*--id"):
        read(COMPACT.replace("Soap,12,9", "Soap,13,8"))


def test_a_subtotal_that_does_not_add_up_is_named(read):
    lines = "Bath,Soap,1,2\n,Towel,3,4\nBath Σ,,4,6\nYard,Rake,5,6\nYard Σ,,9,9\nHob,Pan,1,1\nHob Σ,,1,1"
    with pytest.raises(InputError, match="row 6 stands where a total does"):
        read(f"A,B,2024-01,2024-02\n{lines}")


def test_small_counts_that_add_up_by_chance_are_kept(read):
    panel = read("item,2024-01,2024-02,2024-03\nSoap,1,0,1\nRake,1,1,0\nPan,2,1,1")
    assert totals(panel) == {"Pan": 4, "Rake": 2, "Soap": 2} and noted(panel, "Warning: row 4")
    assert len(read("item,2024-01,2024-02\nSoap,40,50\nRake,40,50\nPan,7,9\nPot,7,9").names) == 4


def test_plain_tables_of_small_counts_lose_no_row():
    rng = np.random.default_rng(0)
    for _ in range(15):
        counts = rng.poisson(0.7, (rng.integers(3, 7), 4))
        wide = pd.DataFrame(counts, columns=MONTHS[:4]).rename(index="Item {}".format).rename_axis("item")
        assert read_sales(wide).sales.tolist() == counts.tolist()


def test_an_accounting_report_with_nested_headings(read):
    panel = read("""
        Corner Shop
        Sales by Product/Service Detail

        ,Date,Transaction Type,Num,Customer,Qty,Sales Price,Balance
        Tea,,,,,,,
        Large,,,,,,,
        ,01/13/2024,Invoice,11,Ann,2,4.00,8.00
        ,01/14/2024,Invoice,12,Bo,3,4.00,20.00
        Total for Large,,,,,5,,
        Total for Tea,,,,,5,,
        Coffee,,,,,,,
        Large,,,,,,,
        ,01/13/2024,Invoice,11,Ann,1,5.00,5.00
        Total for Large,,,,,1,,
        Total for Coffee,,,,,1,,
        Scone,,,,,,,
        ,01/13/2024,Invoice,13,Cy,7,2.00,14.00
        ,01/15/2024,Refund,14,Cy,-1,2.00,12.00
        Total for Scone,,,,,6,,
        TOTAL,,,,,12,,

        Accrual basis
    """)
    assert sorted(totals(panel).values()) == [1, 5, 6]


def test_a_grouped_export_with_counts_in_its_headings(read):
    panel = read("""
        Order Date,Order Reference,Qty,Status
        Soap (2),,5,
        2024-01-01 09:10:00,S01,2,Done
        2024-01-02 10:10:00,S02,3,Done
        Rake (3),,9,
        2024-01-01 09:10:00,S01,4,Done
        2024-01-01 11:30:00,S03,4,Done
        2024-01-02 10:10:00,S02,1,Done
    """)
    assert totals(panel) == {"Rake": 9, "Soap": 5}


def test_a_summary_with_headings_and_two_measures_under_each_month(read):
    panel = read(
        """
        ,Jan 2024,,Feb 2024,,Total,
        ,Quantity,Avg Price,Quantity,Avg Price,Quantity,Avg Price
        Bath,,,,,,
        Soap,2,3.5,4,3.5,6,3.5
        Towel,1,9.5,5,9.5,6,9.5
        Total Bath,3,5.5,9,6.8,12,6.5
        Rake,7,20,1,20,8,20
        TOTAL,10,15.6,10,8.1,20,11.9
        """
    )
    assert totals(panel) == {"Rake": 8, "Soap": 6, "Towel": 6} and list(panel.past) in ([], ["Avg Price"])


def test_years_over_quarters_over_months(read):
    panel = read("""
        ,2023,,,2023 計,2024,,2024 計,総計
        ,Qtr4,,Qtr4 計,,Qtr1,Qtr1 計,,
        行ラベル,11月,12月,,,1月,,,
        茶,1,2,3,3,4,4,4,7
        米,5,7,12,12,9,9,9,21
    """)
    assert panel.sales.tolist() == [[5, 7, 9], [1, 2, 4]] and panel.dates[0] == pd.Timestamp("2023-11-01")
    assert panel.static.empty


def test_a_fiscal_year_over_its_months_is_refused(read):
    with pytest.raises(InputError, match="under 2024 run into another year"):
        read(",FY2024,,\nitem,Nov,Dec,Jan\nSoap,1,2,3")


@pytest.mark.parametrize(
    "months", ["Dec,Jan", "12月,1月", "十二月,一月", "12월,1월", "ديسمبر,يناير", "ธ.ค.,ม.ค."]
)
def test_months_with_no_year_need_a_start(read, months):
    text = f"item,{months}\nSoap,1,2\nRake,5,9"
    assert read(text, start="2023-12-01").dates.strftime("%Y-%m").tolist() == ["2023-12", "2024-01"]
    for start in (None, "2024-01-01"):
        with pytest.raises(InputError, match="no year.*--start 2024-12-01"):
            read(text, start=start)


def test_digits_of_other_scripts_are_read_and_ids_are_kept(read):
    panel = read("date,item,units\n２０２４／０１／１３,Ａ１,１，２００\n2024/01/14,Ａ１,٤٢")
    assert totals(panel) == {"Ａ１": 1242} and panel.dates[0] == pd.Timestamp("2024-01-13")


@pytest.mark.parametrize(
    "text",
    [
        "item,date,units\nSoap,2024-01-01,1\n,2024-01-02,2\nRake,2024-01-01,4\n,2024-01-02,8",
        "date,item,units\n2024-01-01,Soap,1\n2024-01-02,,2\n2024-01-01,Rake,4\n2024-01-02,,8",
        "date,item,units\n2024-01-01,Soap,1\n,Rake,4\n2024-01-02,Soap,2\n,Rake,8",
    ],
)
def test_a_label_or_a_date_written_once_is_filled_down(read, text):
    panel = read(text)
    assert totals(panel) == {"Rake": 12, "Soap": 3} and noted(panel, "Filled 2 empty cells")


def test_rare_events_and_a_lost_date_are_not_filled(read):
    assert not noted(read("event,date,units\nFair,2024-01-01,1\n,2024-01-02,2\n,2024-01-03,4"), "Filled")
    lost = read("date,item,units\n2024-01-01,Soap,1\n2024-01-02,Soap,2\n,Soap,4\n2024-01-04,Soap,9")
    assert totals(lost) == {"Soap": 12}


def test_rows_that_lack_a_note_and_equal_the_row_above_are_kept(read):
    panel = read("date,item,note,units\n2024-01-01,a,x,1\n2024-01-01,b,,1\n2024-01-02,a,y,2\n2024-01-02,b,,2")
    assert totals(panel) == {"a": 3, "b": 3}


def test_totals_that_lack_only_a_date_get_none(read):
    lines = (
        "2024-01-01,Soap,2\n2024-01-02,Soap,3\n,Soap 計,5\n2024-01-01,Rake,2\n2024-01-02,Rake,7\n,Rake 計,9"
    )
    assert totals(read(f"Date,Item,Qty\n{lines}")) == {"Rake": 9, "Soap": 5}


def test_groups_over_products_with_the_dates_down(read):
    panel = read("""
        ,Bath,,Bath Summa,Yard,Yard Summa,Totalt
        Radetiketter,Soap,Towel,,Rake,,
        2024-01-01,11,20,31,5,5,36
        2024-01-02,13,7,20,9,9,29
        Totalt,24,27,51,14,14,65
    """)
    assert totals(panel) == {"Rake": 14, "Soap": 24, "Towel": 27}


def test_days_under_their_month_and_year(read):
    panel = read("Row Labels,Sum of U\n2024,15\nJan,6\n30-Jan,2\n31-Jan,4\nFeb,9\n1-Feb,9\nGrand Total,15")
    assert panel.sales.tolist() == [[2, 4, 9]] and panel.dates[0] == pd.Timestamp("2024-01-30")


def test_a_grand_total_stays_one_when_a_cell_above_it_is_lost(read):
    panel = read("item,2024-01,2024-02,2024-03\nSoap,,20,30\nRake,5,6,7\nGrand Total,15,26,37")
    assert totals(panel) == {"Rake": 18, "Soap": 50} and noted(panel, "do not add up (row 4)")


def test_long_tables_of_small_counts_with_rare_events_are_no_reports():
    rng = np.random.default_rng(1)
    days = pd.date_range("2024-01-01", periods=6).strftime("%Y-%m-%d")
    for _ in range(15):
        events = np.where(rng.random(6) < 0.4, [f"fair {n}" for n in range(6)], "")
        rows = pd.DataFrame({"item": np.repeat(["a", "b"], 6), "date": [*days] * 2, "event": [*events] * 2})
        rows["units"] = rng.poisson(1, 12)
        panel = read_sales(rows)
        assert panel.sales.ravel().tolist() == rows.units.tolist() and not noted(panel, "Filled")


def test_a_lone_year_and_an_empty_column_of_periods_are_refused():
    table = read_table(pd.DataFrame({"year": [2024], "week": [""]}))
    with pytest.raises(InputError, match="do not make a date"):
        join_date(table, ["year"], "date")
    with pytest.raises(InputError, match='"week" is empty'):
        numbered_calendar(table, "week", None, None)


def test_days_with_no_year_are_told_from_months_without_the_clock():
    def dates(days, spelling):
        return read_dates(read_table(pd.DataFrame({"date": days.strftime(spelling)})), "date")[0]

    for n_days in (8, 30, 365):
        with pytest.raises(InputError, match="no year"):
            dates(pd.date_range("2023-01-24", periods=n_days), "%b-%d")
    months = pd.date_range("2024-01-01", "2031-12-01", freq="MS")
    assert dates(months, "%b-%y").tolist() == months.tolist()
