import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ecosim as es
from ecosim import analysis, catalog


def test_summarize():
    time = np.arange(400)
    table = pd.DataFrame(
        {
            "prey": 5 + np.sin(2 * np.pi * time / 23.7),
            "predator": 3 + np.sin(2 * np.pi * (time - 4.2) / 23.7),
            "steady": 7.0,
            "absent": 0.0,
            "noise": np.random.default_rng(0).lognormal(size=400),
            "label": "text",
        },
        index=time / 2,
    )
    table.iloc[50:52, 1] = np.nan
    summary = analysis.summarize(table)
    assert summary.constant.tolist() == [False, False, True, True, False]
    assert summary.period.tolist() == approx(
        [11.85, 11.85, np.nan, np.nan, np.nan], abs=0.02, nan_ok=True
    )
    assert summary.lag.tolist() == approx([0, 2.1, np.nan, np.nan, np.nan], abs=0.05, nan_ok=True)
    assert summary.loc["prey", ["mean", "range"]].tolist() == approx([5, 2], abs=0.01)
    assert analysis.summarize(catalog.logistic(3.55).run(900).loc[800:]).period["n"] == 8


@pytest.mark.parametrize("period", [3, 4, 5, 6, 7, 9, 13])
def test_the_period_of_noisy_outbreaks(period):
    noise = np.random.default_rng(period).lognormal(0, 0.05, (120, 40))
    outbreaks = np.where(np.arange(120) % period, 1, 100)[:, None] * noise
    assert analysis.summarize(pd.DataFrame(outbreaks)).period.tolist() == approx(
        [period] * 40, rel=0.02
    )


@pytest.mark.parametrize("period", [2.3, 2.5, 3.4, 4.5])
def test_short_periods_need_not_be_whole(period):
    wave = (
        5
        + np.sin(2 * np.pi * np.arange(200) / period)
        + np.random.default_rng(0).normal(0, 0.05, 200)
    )
    assert analysis.summarize(pd.Series(wave)).period.item() == approx(period, rel=0.01)


def test_dates_count_in_days():
    days = np.r_[np.arange(0, 700, 7), np.arange(700, 1400, 14)]
    dates, values = (
        pd.Timestamp("2020-01-06") + pd.to_timedelta(days, "D"),
        2 + np.sin(2 * np.pi * days / 91),
    )
    for index in (
        dates,
        dates.date,
        dates.strftime("%Y-%m-%d"),
        dates - dates[0],
        dates.to_period("D"),
    ):
        assert analysis.summarize(pd.Series(values, index)).period.item() == approx(91, rel=0.005)
    assert analysis.summarize(pd.DataFrame({"when": dates, "n": values})).period.n == approx(
        91, rel=0.005
    )
    with pytest.warns(UserWarning, match='not the column "day"'):
        analysis.summarize(pd.DataFrame({"day": days, "n": values}))


@pytest.mark.parametrize(
    ("period", "level", "other_level"),
    [
        (10, lambda t: 3 + t / 10, lambda t: 3 + t / 5),
        (10, lambda t: 12 - t / 10, lambda t: 3 + t / 10),
        (9.6, lambda t: 2 * np.exp(t / 40), lambda t: 2 * np.exp(t / 40)),
        (40, lambda t: 3, lambda t: 3),
    ],
)
def test_neither_a_trend_nor_a_short_record_shortens_the_lag(period, level, other_level):
    time = np.arange(90)
    prey = level(time) + np.sin(2 * np.pi * time / period)
    predator = other_level(time) + np.sin(2 * np.pi * (time / period - 0.25))
    summary = analysis.summarize(pd.DataFrame({"prey": prey, "predator": predator}))
    assert summary.lag["predator"] == approx(period / 4, rel=0.02)


def test_the_lag_of_an_invasion_that_comes_later():
    def arrival(step):
        return 1 / (1 + np.exp((step - np.arange(80)) / 4))

    summary = analysis.summarize(pd.DataFrame({"near": arrival(30), "far": arrival(37)}))
    assert summary.lag["far"] == approx(7, abs=0.1)


@pytest.mark.parametrize(
    ("time", "period"),
    [
        (np.r_[0:100:5, 100:140], 3.8),
        (np.flatnonzero(np.arange(96) % 12 < 7), 5.3),
        (np.flatnonzero(np.arange(60) % 7 < 4), 2),
    ],
)
def test_gaps_make_no_rhythm_of_their_own(time, period):
    counts = pd.Series(5 + np.cos(2 * np.pi * time / period), time, name="n")
    assert analysis.summarize(counts).period["n"] == approx(period, rel=0.01)


@pytest.mark.parametrize("missing", [[200], [204], [250], [299, 300], [210, 214, 233]])
def test_a_missing_count_does_not_halve_an_exact_period(missing):
    series = catalog.logistic(3.5).run(300).loc[200:]
    series.loc[missing] = np.nan
    assert analysis.summarize(series).period["n"] == 4


@pytest.mark.parametrize("start", [26, 45])
def test_the_lag_of_a_survey_that_starts_late(start):
    time = np.arange(120)
    table = pd.DataFrame({lag: 2 + np.sin(2 * np.pi * (time - lag) / 9.6) for lag in (0, 2)})
    table.loc[: start - 1, 2] = np.nan
    assert analysis.summarize(table).lag[2] == approx(2, abs=0.05)


def test_the_logarithms_of_counts_with_zeros_have_a_period():
    counts = np.round(5 + 5 * np.sin(2 * np.pi * np.arange(120) / 9.37))
    with np.errstate(divide="ignore"):
        logs = pd.Series(np.log(counts))
    assert analysis.summarize(logs).period.item() == approx(9.37, rel=0.01)


def test_a_blank_row_is_left_out_but_a_count_needs_its_time():
    counts = pd.Series([1, 5, 3] * 5 + [np.nan], [*range(1990, 2005), np.nan])
    assert analysis.summarize(counts).period.item() == 3
    with pytest.raises(es.ConfigurationError, match="without blanks"):
        analysis.summarize(counts.fillna(1))


@pytest.mark.parametrize(("early_gap", "period"), [(2, 3.7), (3, 4.1), (4, 6.3)])
def test_surveys_that_became_more_frequent_give_no_alias(early_gap, period):
    years = np.r_[early_gap * np.arange(30), 30 * early_gap + np.arange(25)]
    voles = pd.Series(5 + np.sin(2 * np.pi * years / period), years)
    summary = analysis.summarize(voles)
    assert summary["period"].item() == approx(period, rel=0.01)


def test_more_frequent_surveys_of_a_slow_cycle_need_no_bridges():
    years = np.r_[np.arange(0, 90, 3), np.arange(90, 115)]
    hares = pd.Series(5 + np.sin(2 * np.pi * years / 14.5), years)
    assert analysis.summarize(hares)["period"].item() == approx(14.5, rel=0.01)


def test_a_sampled_wave_has_its_own_period_and_not_that_of_its_samples():
    summary = analysis.summarize(pd.Series(2 + np.sin(2 * np.pi * np.arange(200) / 9.6)))
    assert summary["period"].item() == approx(9.6)
    assert "exact repetition" in summary.attrs["verification"]


def test_jittered_visits_show_a_cycle_of_under_two_gaps():
    times = np.arange(80) + np.random.default_rng(0).uniform(-0.3, 0.3, 80)
    table = pd.DataFrame({lag: 2 + np.sin(2 * np.pi * (times - lag) / 1.6) for lag in (0, 0.3)})
    summary = analysis.summarize(table.set_axis(times))
    assert summary["period"].tolist() == approx([1.6, 1.6], rel=0.01)
    assert summary["lag"].tolist() == approx([0, 0.3], abs=0.01)


def test_a_little_noise_does_not_halve_a_period():
    counts = catalog.logistic(3.52).run(400).loc[300:, "n"]
    counts += np.random.default_rng(0).normal(0, 0.005, len(counts))
    assert analysis.summarize(counts)["period"].item() == approx(4, rel=0.01)


def test_random_walks_seldom_have_a_period_or_a_lag():
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 60)).cumsum(axis=0))
    assert analysis.summarize(walks)[["period", "lag"]][1:].notna().mean().max() < 0.06


def test_a_loose_fit_between_wide_gaps_is_warned_of():
    months = np.flatnonzero(np.arange(240) % 12 < 7)
    counts = 5 + np.sin(2 * np.pi * months / 5.3) + np.random.default_rng(0).normal(0, 0.4, 140)
    with pytest.warns(es.EcosimWarning, match="is missing"):
        assert analysis.summarize(pd.Series(counts, months)).period.item() == approx(5.3, rel=0.01)


def test_a_temperature_is_not_taken_for_the_time():
    analysis.summarize(pd.DataFrame({"T": [12, 15, 11, 14], "n": [1, 2, 4, 3]}))
    with pytest.warns(es.EcosimWarning, match='not the column "T"'):
        analysis.summarize(pd.DataFrame({"T": [0, 5, 10, 15], "n": [1, 2, 4, 3]}))


def test_a_cycle_of_half_the_period_has_no_lag():
    table = pd.DataFrame({p: 2 + np.sin(2 * np.pi * np.arange(200) / p) for p in (10, 5)})
    assert np.isnan(analysis.summarize(table).lag[5])


@pytest.mark.parametrize(("sharpness", "period"), [(3, 9.6), (2, 9.5), (0.5, 4.5)])
def test_a_skewed_wave_has_its_own_period_and_not_that_of_its_samples(sharpness, period):
    counts = pd.Series(np.exp(sharpness * np.sin(2 * np.pi * np.arange(120) / period)))
    assert es.analysis.summarize(counts)["period"].item() == pytest.approx(period)


@pytest.mark.parametrize("name", ["Census year", "SamplingDate", "Jahr", "x"])
def test_the_time_is_noticed_under_any_name(name):
    rows = np.arange(40)
    table = pd.DataFrame({"n": 5 + np.sin(2 * np.pi * rows / 8), name: 3 * rows})
    with pytest.warns(es.EcosimWarning, match=f'not the column "{name}"'):
        summary = analysis.summarize(table)
    assert "the index, with rows 1 apart" in summary.attrs["verification"]
    assert analysis.summarize(table.set_index(name))["period"].item() == approx(24)
    assert analysis.summarize(table, time=name)["period"].item() == approx(24)
    assert analysis.summarize(table, time="index")["period"]["n"] == approx(8)


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d"])
def test_dates_as_whole_numbers_get_a_warning(form):
    dates = pd.date_range("2020-01-01", periods=20, freq="MS").strftime(form).astype(int)
    with pytest.warns(es.EcosimWarning, match="plain numbers"):
        analysis.summarize(pd.Series(1.0, dates))


def test_a_first_column_of_objects_or_text_is_not_dropped_in_silence():
    years = np.arange(1900, 1960)
    waves = {"hare": np.sin(2 * np.pi * years / 10), "lynx": np.sin(2 * np.pi * (years - 2) / 10)}
    table = pd.DataFrame(waves, pd.Index(years, dtype=object)).astype({"hare": object})
    assert es.analysis.summarize(table).loc["lynx", "lag"] == pytest.approx(2, abs=0.05)
    table.loc[1907, "hare"] = "n.d."
    with pytest.warns(UserWarning, match='leaves out "hare"'):
        es.analysis.summarize(table)


WEEKS = pd.date_range("2020", periods=60, freq="7D")
MOTHS = 5 + np.sin(2 * np.pi * np.arange(60) / 13)


@pytest.mark.parametrize(
    ("dates", "period"),
    [
        ({"sampled": WEEKS.date}, 91),
        ({"sampled": WEEKS.strftime("%Y-%m-%d")}, 91),
        ({"sampled": WEEKS, "emptied": WEEKS + pd.Timedelta(days=2)}, 91),
        ({"sampled": pd.period_range("1900", periods=60, freq="2Y")}, 26),
    ],
)
def test_dates_that_are_not_taken_for_the_time_get_a_warning(dates, period):
    table = pd.DataFrame({**dates, "moths": MOTHS})
    with pytest.warns(es.EcosimWarning, match='set_index\\("sampled"\\)'):
        es.analysis.summarize(table)
    summary = es.analysis.summarize(table.set_index("sampled"))
    assert summary.loc["moths", "period"] == pytest.approx(period)


def test_dates_that_advance_as_the_rows_do_get_no_warning():
    days = [*pd.date_range("2020", periods=59).date, None]
    table = pd.DataFrame({"sampled": days, "remark": None, "moths": MOTHS})
    assert es.analysis.summarize(table).loc["moths", "period"] == 13


def test_a_blank_last_row_is_left_out_of_periods():
    months = pd.PeriodIndex([*pd.period_range("2000-01", periods=60, freq="M"), pd.NaT])
    moths = pd.Series([*MOTHS, np.nan], months, name="moths")
    assert es.analysis.summarize(moths).loc["moths", "period"] == 13


@pytest.mark.parametrize(
    "times",
    [
        WEEKS.strftime("%d %b %Y"),
        WEEKS.strftime("%d/%m/%Y"),
        WEEKS,
        np.cumsum(np.random.default_rng(0).uniform(5, 9, 60)),
        np.arange(600, 0, -10),
        np.repeat(np.arange(1990, 1995), 12),
    ],
)
@pytest.mark.parametrize("index", ["id", "sample"])
def test_a_named_index_does_not_hide_another_clock(times, index):
    table = pd.DataFrame({"when": times, "moths": MOTHS}).rename_axis(index)
    with pytest.warns(es.EcosimWarning, match='not the column "when"'):
        analysis.summarize(table)


def test_growth_is_not_taken_for_the_time():
    table = pd.DataFrame({"moths": MOTHS, "N_t": 1.1 ** np.arange(60)})
    assert analysis.summarize(table)["period"]["moths"] == 13


def test_written_dates_and_winters_are_read():
    table = pd.DataFrame({"when": WEEKS.strftime("%d %b %Y"), "moths": MOTHS})
    assert analysis.summarize(table, time="when")["period"].item() == approx(91)
    winters = [f"{year}-{(year + 1) % 100:02}" for year in range(2001, 2012)]
    counts = pd.Series(np.resize([1.0, 5, 9, 4], 11), winters)
    assert analysis.summarize(counts)["period"].item() == 4
    with pytest.raises(es.ConfigurationError, match=r"no column 'whn'.*when"):
        analysis.summarize(table, time="whn")


def test_lags_are_not_measured_behind_the_year():
    years = np.arange(1900, 1960)
    waves = {name: 2 + np.sin(2 * np.pi * (years - lag) / 10) for name, lag in [("a", 0), ("b", 2)]}
    summary = analysis.summarize(pd.DataFrame({"year": years, **waves}))
    assert summary["lag"]["b"] == approx(2, abs=0.05)
    assert 'Lags are behind "a"' in summary.attrs["verification"]


def test_a_first_column_of_truth_values_is_not_dropped_in_silence():
    table = pd.DataFrame({"mast": MOTHS > 5.9, "moths": MOTHS})
    with pytest.warns(es.EcosimWarning, match='leaves out "mast"'):
        analysis.summarize(table)


@pytest.mark.parametrize("rate", [0.08, -0.15, 0.3])
def test_swings_that_grow_with_the_population_have_their_period_and_lag(rate):
    time = np.arange(60)
    logs = {lag: rate * time + 0.4 * np.sin(2 * np.pi * (time - lag) / 5.4) for lag in (0, 1)}
    summary = analysis.summarize(np.exp(pd.DataFrame(logs)).rename_axis("time"))
    assert summary["period"].tolist() == approx([5.4, 5.4], rel=0.01)
    assert summary["lag"][1] == approx(1, abs=0.05)


STEPS = np.arange(80)


@pytest.mark.parametrize(
    "distort",
    [
        lambda wave: 5 + 4 * np.exp(-STEPS / 5) * wave,
        lambda wave: 5 + wave + 8 * (STEPS > 40),
        lambda wave: 5 + wave + 100 * (STEPS == 30),
    ],
    ids=["damping", "change of level", "outlier"],
)
def test_a_distorted_wave_keeps_its_period(distort):
    counts = pd.Series(distort(np.sin(2 * np.pi * STEPS / 7)))
    assert analysis.summarize(counts)["period"].item() == approx(7, rel=0.01)


def test_a_transient_does_not_halve_an_exact_period():
    summary = analysis.summarize(catalog.logistic(3.5, initial=0.01).run(100))
    assert summary["period"]["n"] == 4
    assert "later half, with 2 peaks in each" in summary.attrs["verification"]


def test_a_slow_season_is_not_made_of_the_overtones_of_a_fast_cycle():
    rows = np.flatnonzero(np.arange(50) % 25 < 18)
    counts = pd.Series(np.exp(np.sin(2 * np.pi * rows / 26)), rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        period = analysis.summarize(counts)["period"].item()
    assert caught or not abs(period - 26) > 1


def test_an_index_of_two_levels_is_counted_in_rows():
    index = pd.MultiIndex.from_product([range(2000, 2005), range(12)])
    with pytest.warns(es.EcosimWarning, match="each row is one step"):
        assert analysis.summarize(pd.Series(MOTHS, index))["period"].item() == 13


@pytest.mark.parametrize("months", [range(4, 11), range(5, 10)])
def test_one_flight_in_each_summer_of_visits_has_the_period_of_a_year(months):
    dates = pd.date_range("2010", "2019", freq="7D")
    dates = dates[dates.month.isin(months)]
    flight = 80 * np.exp(-(((dates.day_of_year - 190) / 30) ** 2))
    counts = pd.Series(np.random.default_rng(0).poisson(flight), dates)
    with pytest.warns(es.EcosimWarning, match="fits about as well"):
        assert analysis.summarize(counts)["period"].item() == approx(365.25, rel=0.01)


@pytest.mark.parametrize(
    ("period", "blanks"), [(7.3, [10, 55]), (4.13, [60, 68]), (9.63, [70, 99])]
)
def test_two_missed_years_are_no_schedule_of_visits(period, blanks):
    counts = np.round(100 + 30 * np.sin(2 * np.pi * np.arange(120) / period))
    counts[blanks] = np.nan
    table = analysis.summarize(pd.Series(counts, name="n"))
    assert table.loc["n", "period"] == approx(period, rel=0.01)


def test_a_visit_that_is_regularly_missed_casts_no_doubt_on_a_period():
    times = np.arange(120)
    counts = pd.Series(5 + np.sin(2 * np.pi * times / 4.3)).mask(times % 17 == 3)
    assert es.analysis.summarize(counts)["period"].item() == pytest.approx(4.3, rel=1e-3)
