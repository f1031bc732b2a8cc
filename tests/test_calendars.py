"""Selling days, moving feasts and a shop's own dates act on their own periods, at every frequency."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import get_model, load_model
from retail_nbdev.cleaning.calendar_effects import look_up_dates
from retail_nbdev.cleaning.day_effects import OWN_DATES, SEEN_ONCE
from retail_nbdev.data import holidays
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.data.shop_events import Event

# From almanacs, not from the code under test.
BLACK_FRIDAY = "2016-11-25 2017-11-24 2018-11-23 2019-11-29"
EID = "2015-07-17 2016-07-05 2017-06-25 2018-06-15 2019-06-04 2020-05-24"
NEW_YEAR = "2013-02-10 2014-01-31 2015-02-19 2016-02-08 2017-01-28 2018-02-16 2019-02-05 2020-01-25"
DIWALI = "2015-11-11 2016-10-30 2017-10-19 2018-11-07 2019-10-27 2020-11-14"
ORTHODOX = "2016-05-01 2017-04-16 2018-04-08 2019-04-28 2020-04-19 2021-05-02"
MOTHERING_SUNDAY = "2016-03-06 2017-03-26 2018-03-11 2019-03-31"


def planted(dates, around, factor, freq, series=3, after=20):
    """A panel with that factor on the days `around` each date, and the truth of the periods around the last one."""
    dates = pd.to_datetime(dates.split())
    days = pd.date_range(f"{dates[0].year - 1}-11-01", dates[-1] + pd.Timedelta(days=after + 40))
    lifted = days.isin([date + pd.Timedelta(days=offset) for date in dates for offset in around])
    daily = pd.Series(40 * np.where(lifted, factor, 1) * (1 + 0.15 * np.sin(days.day_of_year / 58.1)), days)
    if freq != "D":
        rule = {"W": "W-MON", "M": "MS"}[freq]
        daily = daily.resample(rule, label="left", closed="left").sum()[1:-1]
    now = daily.index.searchsorted(dates[-1] + pd.Timedelta(days=min(around) - 25))
    now -= freq == "M"
    sales = np.random.default_rng(0).poisson(daily.to_numpy()[:now], (series, now))
    return panel_from_array(sales, freq, str(daily.index[0])), daily[now:]


def mean_of(panel, horizon, country=None, name="boosted"):
    panel = replace(panel, calendar=replace(panel.calendar, country=country))
    return get_model(name, budget="quick").fit(panel, horizon).predict(panel).mean.mean(axis=0)


@pytest.mark.parametrize("freq", ["D", "W"])
@pytest.mark.parametrize(
    ("dates", "around", "country"),
    [(BLACK_FRIDAY, [0], "BR"), (BLACK_FRIDAY, [3], None), (MOTHERING_SUNDAY, [-2, -1], "IE")],
    ids=["Black Friday", "Cyber Monday", "Mother's Day"],
)
def test_a_selling_day_falls_on_its_new_date(dates, around, country, freq):
    panel, truth = planted(dates, around, 5, freq)
    np.testing.assert_allclose(mean_of(panel, len(truth), country), truth, rtol=0.2)


@pytest.mark.parametrize("freq", ["D", "W", "M"])
@pytest.mark.parametrize(
    ("dates", "around", "factor", "country"),
    [
        (EID, range(-30, 0), 1.8, "TR"),
        (NEW_YEAR, range(7), 0.2, "VN"),
        (DIWALI, range(-14, 0), 2.5, "IN"),
        (ORTHODOX, range(-7, 0), 2.5, "GR"),
    ],
    ids=["Ramadan", "Lunar New Year", "Diwali", "Orthodox Easter"],
)
def test_a_season_moves_with_its_feast(dates, around, factor, country, freq):
    panel, truth = planted(dates, around, factor, freq)
    error = np.abs(mean_of(panel, len(truth), country) - truth)
    assert error.sum() / truth.sum() < 0.07 and (freq == "D" or (error / truth).max() < 0.2)


@pytest.mark.parametrize("factor", [4, 0, np.nan], ids=["a sale", "shut", "no rows"])
def test_one_series_has_its_own_fixed_date(factor):
    days = pd.date_range("2021-01-01", "2023-08-31")
    truth = 60 * np.where((days.month == 8) & (days.day == 19), factor, 1)
    sales = np.random.default_rng(0).poisson(np.nan_to_num(truth)) + 0 * truth
    mean = mean_of(panel_from_array(sales[:-31], "D", "2021-01-01"), 31, name="smoothing")
    np.testing.assert_allclose(mean, np.nan_to_num(truth[-31:]), rtol=0.2)


def test_a_day_lifts_only_the_products_that_it_lifts():
    panel, truth = planted("2016-02-14 2017-02-14 2018-02-14 2019-02-14", [-1, 0], 6, "D", series=8)
    panel.sales[1:] = np.random.default_rng(1).poisson(40, panel.sales[1:].shape)
    mean = get_model("moving_average").fit(panel, len(truth)).predict(panel).mean
    lift = mean.max(axis=1) / np.median(mean, axis=1)
    assert lift[0] == pytest.approx(6, rel=0.15) and lift[1:].max() < 1.3


def test_a_promotion_on_a_selling_day_does_not_count_twice():
    panel, truth = planted(BLACK_FRIDAY, [0], 1, "D", series=4)
    days, rng = panel.calendar.dates(panel.n_periods + len(truth)), np.random.default_rng(0)
    promo = (rng.random(len(days)) < 0.1) | days.isin(pd.to_datetime(BLACK_FRIDAY.split()))
    sales = rng.poisson(40 * (1 + 2 * promo), (4, len(days)))[:, : panel.n_periods]
    mean = mean_of(panel_from_array(sales, "D", str(days[0]), promo=promo), len(truth))
    assert mean[truth.index == "2019-11-29"] == pytest.approx(120, rel=0.15)


@pytest.mark.parametrize("freq", ["D", "W", "M"])
def test_the_planners_event_is_learned_by_name_and_given_new_dates(freq):
    dates = "2017-05-08 2018-07-02 2019-04-15 2020-06-08"
    panel, truth = planted(dates, range(7), 3, freq)
    fairs = [
        Event(name="fair", start=day, end=str(np.datetime64(day) + 6), kind="event", scope={})
        for day in dates.split()
    ]
    model = get_model("boosted", budget="quick").fit(replace(panel, events=tuple(fairs[:-1])), len(truth))
    forecast = model.predict(replace(panel, events=(fairs[-1], fairs[-1] | {"name": "circus"})))
    np.testing.assert_allclose(forecast.mean.mean(axis=0), truth, rtol=0.2)
    assert 'fitted without them: the events "circus"' in " ".join(forecast.notes)


@pytest.mark.parametrize("country", ["SA", "AE", "ID", "NG", "PK", "EG"])
def test_a_coming_eid_has_the_name_of_the_past_ones(country):
    named = look_up_dates(country, range(2020, 2034))["holidays"]
    eids = [days for name, days in named.items() if "Fitr" in name]
    assert not any("estimated" in name for name in named)
    assert max(len(np.unique(np.array(days, "M8[D]").astype("M8[Y]"))) for days in eids) == 14


@pytest.mark.parametrize(("country", "easter"), [("JP", None), ("RO", "2024-05-05"), ("US", "2024-03-31")])
def test_last_year_follows_only_the_easter_that_the_country_keeps(country, easter):
    panel = panel_from_array(np.ones(500), "D", "2023-01-01", country)
    calendar = get_model("naive").fit(panel, 1)._prepared(panel).panel.calendar
    days, match = calendar.dates(500), holidays.last_year(calendar, 500)
    if easter:
        assert days[match[days == easter]].day_name() == "Sunday"
        assert str(days[match[days == easter]][0].date()) == {"RO": "2023-04-16", "US": "2023-04-09"}[country]
    else:
        assert days[match[days == "2024-03-31"]] == "2023-04-02"


def test_a_saved_model_does_not_change_with_the_holidays_library(tmp_path, monkeypatch):
    panel, truth = planted(EID, range(-30, 3), 2, "W")
    panel = replace(panel, calendar=replace(panel.calendar, country="TR"))
    model = get_model("auto", budget="quick").fit(panel, len(truth))
    expected = model.predict(panel).knots
    model.save(tmp_path)
    monkeypatch.setattr(holidays, "_public_holidays", lambda *_: pytest.fail("the library was asked"))
    holidays.holiday_dates.cache_clear()
    opened = load_model(tmp_path)
    np.testing.assert_array_equal(opened.predict(panel).knots, expected)
    assert {"holidays", "lightgbm", "retail_nbdev"} <= set(opened.state["versions"])


@pytest.mark.parametrize(
    ("freq", "length"), [("M", 14), ("M", 26), ("M", 40), ("W", 115), ("W", 170), ("D", 800)]
)
def test_a_sharp_fixed_peak_is_no_feast(freq, length):
    dates = panel_from_array(np.ones(length), freq, "2021-01-01").dates
    is_december = (dates.month == 12) & ((dates.day < 25) & (dates.day > 10) | (freq == "M"))
    sales = np.random.default_rng(0).poisson(200 * (1 + 2 * is_december), (8, length))
    model = get_model("naive").fit(panel_from_array(sales, freq, "2021-01-01", "SG"), 1)
    assert set(model.state["cleaning"]["effects"]) <= {OWN_DATES, SEEN_ONCE}
