"""A panel's times in each form that users hold them, and its forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import frequentist
from bayes_sae import DataWarning, InputError
from bayes_sae.models.temporal.times import read_clock
from bayes_sae.tables.calendar import time_order
from tests.correlated_cases import build, case

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")

#: Each is at the steps 0, 1, 2 and 4.
FORMS = [
    ([2015, 2016, 2017, 2019], "1 year"),
    ([2000.0, 2005.0, 2010.0, 2020.0], "5 years"),
    (["8", "10", "12", "16"], "2 units of time"),
    (["2020Q3", "2020Q4", "2021Q1", "2021Q3"], "1 quarter"),
    ([20203, 20204, 20211, 20213], "1 quarter"),
    (["2020-11", "2020-12", "2021-01", "2021-03"], "1 month"),
    ([202011, 202012, 202101, 202103], "1 month"),
    ([20201130, 20201231, 20210131, 20210331], "1 month"),
    (["2015-07-01", "2016-07-01", "2017-07-01", "2019-07-01"], "1 year"),
    (pd.to_datetime(["2020-12-21", "2020-12-28", "2021-01-04", "2021-01-18"]), "7 days"),
    (["1998/99", "1999/00", "2000/01", "2002/03"], "1 year"),
    (["2009-10", "2010-11", "2011-12", "2013-14"], "1 year"),
    (["2000-2004", "2005-2009", "2010-2014", "2020-2024"], "5 years"),
    ([202151, 202152, 202201, 202203], "1 week"),
    ([202052, 202053, 202101, 202103], "1 week"),
    (["2020-W50", "2020-W51", "2020-W52", "2021-W01"], "1 week"),
    ([20191, 20192, 20201, 20211], "1 half-year"),
    (["2019S1", "2019S2", "2020S1", "2021S1"], "1 half-year"),
    (["Q3 2020", "Q4 2020", "Q1 2021", "Q3 2021"], "1 quarter"),
    (["Nov 2020", "December 2020", "Jan 2021", "Mar 2021"], "1 month"),
    (["FY2015", "FY2016", "FY 2017", "FY2019"], "1 year"),
    (["Wave 8", "Wave 9", "Wave 10", "Wave 12"], "1 unit of time"),
    ([201011, 201112, 201213, 201415], "1 year"),
    ([20102011, 20112012, 20122013, 20142015], "1 year"),
    ([9899, 9900, 1, 203], "1 year"),
    (["98/99", "99/00", "00/01", "02/03"], "1 year"),
    ([98, 99, 0, 2], "1 year"),
    (pd.Categorical(list("badc"), list("badec"), ordered=True), "1 category"),
]


def panel(times, formula="y ~ x", structure="ar1", **more):
    example = case(structure, awkward=False, areas=30)
    table = example.table[example.table["year"] != 2018]
    table = table.assign(year=pd.Series(times).array[np.tile(range(4), 30)])
    return build(table, example.keywords | more, formula)


@pytest.mark.parametrize(("times", "step"), FORMS)
def test_every_form_of_time_gives_the_same_steps(times, step):
    model = panel(times)
    assert (
        read_clock(model.areas.get_level_values("time")).steps.reshape(-1, 4) == [0, 1, 2, 4]
    ).all()
    assert f"One step of the series is {step}." in model.notes
    assert list(time_order(pd.Index(times)[::-1]).argsort()) == [3, 2, 1, 0]


def test_a_mistyped_time_is_noticed():
    with pytest.raises(InputError, match="years, such as 2013, but for '20150'"):
        panel([2013, 2014, 20150, 2016])
    with pytest.warns(DataWarning, match="'2016' and '2105' are taken as 89 steps apart"):
        panel([2013, 2014, 2105, 2016])
    with pytest.raises(InputError, match="'Q1 2020' and '2020 Q1' are the same"):
        panel(["Q1 2020", "2020 Q1", "Q2 2020", "Q3 2020"])


def test_times_with_no_scale_are_refused():
    with pytest.raises(InputError, match="Cannot tell how far apart the times 'spring'"):
        panel(["spring", "summer", "autumn", "winter"])


def test_overlapping_periods_need_their_sampling_correlation():
    times = ["2013-2017", "2014-2018", "2015-2019", "2017-2021"]
    with pytest.warns(DataWarning, match=r"overlap.*=\[0.8, 0.6, 0.4, 0.2\]"):
        panel(times, sampling_correlation=None)
    panel(times, sampling_correlation=[0.8, 0.6, 0.4, 0.2])


@pytest.mark.parametrize(
    ("times", "later"),
    [
        ([2000, 2005, 2010, 2020], [2025, 2030]),
        (["6", "7", "8", "10"], ["11", "12"]),
        (pd.PeriodIndex(["2020Q4", "2021Q1", "2021Q2", "2021Q4"], freq="Q"), ["2022Q1", "2022Q2"]),
    ],
)
def test_a_random_walk_s_forecast_stays_put_and_gains_a_step_s_variance(times, later):
    fit = frequentist.fit(panel(times, "y ~ 1", "random-walk", forecast=2))
    shown = list(map(str, [times[-1], *later]))
    estimates, errors = (
        values.unstack().rename(columns=str)[shown] for values in (fit.estimates, fit.mse("naive"))
    )
    assert_allclose(np.diff(estimates), 0, atol=1e-10)
    assert_allclose(np.diff(errors), fit.parameters["time_variance"])


@pytest.mark.parametrize(
    ("times", "formula", "message"),
    [
        ([1, 2, 3, 5], "y ~ x", "cannot know the future of 'x'"),
        ([20203, 20204, 20211, 20214], "y ~ 1", "but not '20214'"),
        ([20150701, 20160701, 20170701, 20190701], "y ~ 1", "but not '20190701'"),
    ],
)
def test_a_forecast_that_would_be_a_guess_is_refused(times, formula, message):
    with pytest.raises(InputError, match=message):
        panel(times, formula, forecast=1)
