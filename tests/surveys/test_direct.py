"""Direct estimates against R's survey package, and against dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bayes_sae import DataWarning, InputError, Survey
from tests.survey_cases import small

pytestmark = pytest.mark.filterwarnings("ignore:The variance is missing")

STRATIFIED = {"strata": "stype", "fpc": "fpc"}
CLUSTERED = {"psu": "dnum", "fpc": "fpc"}
TWO_STAGE = {"psu": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]}
DESIGNS = {
    "strat": ("strat", STRATIFIED),
    "strat_nofpc": ("strat", {"strata": "stype"}),
    "clus1": ("clus1", CLUSTERED),
    "clus1_by_stype": ("clus1", CLUSTERED),
    "clus2": ("clus2", TWO_STAGE),
    "clus2_by_stype": ("clus2", TWO_STAGE),
    "clus2_stage1": ("clus2", {"psu": "dnum", "fpc": "fpc1"}),
    "clus2_nofpc": ("clus2", {"psu": ["dnum", "snum"]}),
}
for cure in ("remove", "adjust", "average"):
    DESIGNS[f"lonely_{cure}"] = ("strat", {"strata": "lonely_stratum", "lonely_psu": cure})
for centre in ("full", "mean"):
    for kind in ("brr", "fay", "boot", "sdr"):
        keywords = {"replicate_weights": f"{kind}*", "replicate_type": kind}
        DESIGNS[f"{kind}_{centre}"] = ("strat", keywords | {"replicate_centre": centre})
    jackknife = {"replicate_type": "jackknife", "replicate_centre": centre}
    DESIGNS[f"jkn_{centre}"] = ("strat", STRATIFIED | jackknife)
    DESIGNS[f"jk1_{centre}"] = ("clus1", CLUSTERED | jackknife)
NESTED = {"weights": "w", "strata": "stratum", "psu": "psu"}


def test_every_reference_design_is_tried(reference):
    assert set(reference("peers/survey_api_expected.csv")["design"]) == set(DESIGNS)


@pytest.mark.parametrize("design", DESIGNS)
def test_agrees_with_r_survey(design, reference):
    name, keywords = DESIGNS[design]
    sample = reference(f"peers/survey_api{name}.csv")
    if "replicate_weights" in keywords:
        sample = sample.merge(reference("peers/survey_apistrat_replicates.csv"))
    area = "stype" if design.endswith("stype") or design.startswith("jk1") else "cnum"
    sample[area] = sample[area].astype(str)
    clusters = sample.groupby(area)["dnum" if "psu" in keywords else "snum"].nunique()
    survey = Survey(sample, weights="pw", **keywords)
    expected = reference("peers/survey_api_expected.csv", dtype={"area": str})
    for variable, rows in expected[expected["design"] == design].groupby("variable"):
        rows = rows.set_index("area")
        # Version 4.1 of the peer measured a lonely PSU's total from 0.
        for statistic in ("mean",) if design == "lonely_adjust" else ("mean", "total"):
            found = survey.direct(variable, area=area, statistic=statistic).loc[rows.index]
            wanted, missing = rows[f"{statistic}_variance"], found["variance"].isna()
            assert found["n"].tolist() == rows["n"].tolist()
            assert_allclose(found["estimate"], rows[statistic], rtol=1e-9)
            assert_allclose(found["variance"][~missing], wanted[~missing], rtol=1e-9, atol=1e-20)
            alone = clusters[rows.index] == 1
            assert (wanted[missing & ~alone] < 1e-20).all()
            assert missing[alone].all() or statistic == "total"
            assert (found["variance"][alone] != 0).all()
            if rows["degf"].notna().all():
                assert found["degrees_of_freedom"].tolist() == rows["degf"].tolist()


def jackknife_columns(frame):
    columns = {}
    for place, (stratum, psu) in enumerate(frame.groupby(["stratum", "psu"]).groups):
        inside, size = (
            frame["stratum"] == stratum,
            frame["psu"][frame["stratum"] == stratum].nunique(),
        )
        factor = np.where(inside, (frame["psu"] != psu) * size / (size - 1), 1)
        columns[f"rep{place}"] = frame["w"] * factor
    return frame.assign(**columns)


@pytest.mark.parametrize("centre", ["full", "mean"])
@pytest.mark.parametrize("labels", [{}, {"strata": "stratum"}])
def test_jackknife_columns_give_the_jackknife_of_the_design(centre, labels):
    frame = small(np.random.default_rng(1), areas=14).query("psu < 3 + stratum")
    shared = {"replicate_type": "jackknife", "replicate_centre": centre}
    given = Survey(
        jackknife_columns(frame), weights="w", replicate_weights="rep", **shared, **labels
    )
    for statistic in ("mean", "total"):
        found, wanted = (
            survey.direct("y", area="area", statistic=statistic)["variance"]
            for survey in (given, Survey(frame, **NESTED, **shared))
        )
        assert_allclose(found, wanted, rtol=1e-10)


def test_one_replicate_for_each_pair_has_multiplier_one():
    frame = jackknife_columns(small(np.random.default_rng(2)).query("psu < 2"))
    paired = Survey(
        frame, weights="w", replicate_weights=["rep0", "rep2", "rep4"], replicate_type="jackknife"
    )
    found, wanted = (
        survey.direct("y", area="area", statistic="total")["variance"]
        for survey in (paired, Survey(frame, **NESTED))
    )
    assert_allclose(found, wanted, rtol=1e-10)


def test_replicates_may_be_weights_or_factors():
    frame = small(np.random.default_rng(3))
    factors = 1 + 0.7 * np.random.default_rng(4).choice([-1, 1], (len(frame), 12))
    tables = []
    for scale in (1, frame[["w"]].to_numpy()):
        wide = frame.join(pd.DataFrame(factors * scale).add_prefix("w_"))
        survey = Survey(wide, weights="w", replicate_weights=r"w_\d+", replicate_type="Fay")
        tables.append(survey.direct("y", area="area", statistic="total"))
    assert_frame_equal(*tables)
    shares = (factors - 1) * frame[["w"]].to_numpy() * frame[["y"]].to_numpy()
    gaps = pd.DataFrame(shares).groupby(frame["area"]).sum()
    assert_allclose(tables[0]["variance"], (gaps**2).mean(axis=1) / 0.7**2)


def test_a_cluster_that_only_the_replicates_show_has_no_variance():
    frame = jackknife_columns(
        small(np.random.default_rng(5)).assign(area=lambda f: f.stratum * 5 + f.psu)
    )
    survey = Survey(frame, weights="w", replicate_weights="rep*", replicate_type="jackknife")
    with pytest.warns(DataWarning, match="missing in 15 of 15 areas"):
        assert survey.direct("y", area="area")["variance"].isna().all()


def test_equal_weights_give_the_textbook_variance():
    frame = small(np.random.default_rng(6)).assign(w=5.0)
    groups = frame.groupby("area")["y"]
    whole = Survey(frame, weights="w", strata="area").direct("y", area="area")
    assert_allclose(whole["variance"], groups.var() / groups.size())
    assert_allclose(whole["adjusted_variance"], whole["variance"])
    domains = Survey(frame, weights="w").direct("y", area="area")
    assert_allclose(domains["adjusted_variance"], whole["variance"] * 120 / 119)
    assert_allclose(domains["effective_size"], groups.size())


def test_a_certain_psu_is_a_stratum_of_its_units():
    frame = small(np.random.default_rng(7)).assign(psus=1, units=90, area=lambda f: f.stratum)
    certain = Survey(frame, weights="w", strata="stratum", psu="stratum", fpc=["psus", "units"])
    found = certain.direct("y", area="area")
    wanted = Survey(frame, weights="w", strata="stratum", fpc="units").direct("y", area="area")
    assert_allclose(found[["variance", "effective_size"]], wanted[["variance", "effective_size"]])


@given(st.integers(0, 10**6), st.floats(1e-6, 1e6), st.floats(1e-3, 1e3))
def test_order_labels_and_units_do_not_matter(seed, unit, scale):
    frame = small(np.random.default_rng(seed))
    other = frame.sample(frac=1, random_state=seed).assign(
        y=lambda f: (f.y + 1e3) * unit,
        w=lambda f: f.w * scale,
        psu=lambda f: f.psu + 10 * f.stratum,
        stratum=lambda f: f.stratum.map("s{}".format),
    )
    first, second = (Survey(f, **NESTED).direct("y", area="area") for f in (frame, other))
    assert_allclose(second["variance"], first["variance"] * unit**2, rtol=1e-8)
    assert_allclose(second["effective_size"], first["effective_size"])


@pytest.mark.parametrize(("column", "value"), [("y", np.nan), ("w", 0)])
def test_a_record_that_is_left_out_stays_in_the_design(column, value):
    frame = small(np.random.default_rng(8))
    out = (frame["psu"] == 0) & (frame["stratum"] == 0)
    with pytest.warns(DataWarning, match="in 8 records"):
        found = Survey(frame.assign(**{column: frame[column].mask(out, value)}), **NESTED).direct(
            "y", area="area"
        )
    apart = Survey(frame.assign(area=frame["area"].mask(out, 99)), **NESTED)
    assert_frame_equal(found, apart.direct("y", area="area").drop(99))


def test_an_expression_gives_a_share_and_the_survey_pickles():
    frame = small(np.random.default_rng(9))
    survey = Survey(frame, **NESTED)
    wanted = Survey(frame.assign(low=frame["y"] < 9), **NESTED).direct("low", area="area")
    frame.loc[:, "y"] = 0
    assert_frame_equal(pickle.loads(pickle.dumps(survey)).direct("I(y < 9)", area="area"), wanted)


def test_a_category_is_refused_with_the_expression_for_its_share():
    frame = small(np.random.default_rng(10))
    answers = (frame["y"] > 10).map({True: "yes", False: "no"}).mask(frame.index < 3)
    survey = Survey(frame.assign(owner=answers), **NESTED)
    with pytest.raises(InputError, match=r"write I\(owner == 'yes'\)"):
        survey.direct("owner", area="area")
    with pytest.warns(DataWarning, match="missing in 3 records"):
        found = survey.direct("I(owner == 'yes')", area="area")
    wanted = Survey(frame[3:], **NESTED).direct("I(y > 10)", area="area")
    assert_allclose(found["estimate"], wanted["estimate"])


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"w": lambda f: f.w.mask(f.index == 4)}, {}, r"'w'.*missing in 1 record \(row 5\)"),
        ({"w": lambda f: f.w.mask(f.index < 2, -0.5)}, {}, "'w'.*negative in 2 records"),
        ({"w": 0}, {}, "0 in every record"),
        (
            {"psu": lambda f: f.psu * (f.stratum > 0)},
            {},
            "'0' has one PSU.*remove.*adjust.*average",
        ),
        ({"psu": lambda f: f.psu.mask(f.index == 0)}, {}, "'psu'.*missing in 1 record"),
        ({"f": 0.1}, {"fpc": "f"}, "'f'.*holds a fraction"),
        ({"f": 4}, {"fpc": "f"}, "below the number of PSUs"),
        ({"f": lambda f: 50 + f.psu}, {"fpc": "f"}, "varies within a stratum"),
        ({}, {"psu": ["psu"] * 3}, "two stages"),
        ({}, {"lonely_psu": "ajust"}, "Did you mean 'adjust'"),
        ({}, {"replicate_weights": ["y", "area"]}, "replicate_type="),
        ({}, {"replicate_type": "brr"}, "replicate_weights="),
        ({}, {"replicate_type": "brr", "replicate_weights": "r*"}, "gives none"),
        (
            {"r1": lambda f: f.w * f.y / 10, "r2": lambda f: f.w},
            {"replicate_type": "fay", "replicate_weights": "r*"},
            "fay_rho=",
        ),
        (
            {"r1": lambda f: f.w * 100, "r2": lambda f: f.w * 90},
            {"replicate_type": "brr", "replicate_weights": "r*"},
            "same scale",
        ),
    ],
)
def test_a_faulty_design_is_refused(change, keywords, message):
    with pytest.raises(InputError, match=message):
        Survey(small(np.random.default_rng(0)).assign(**change), **NESTED | keywords)


@pytest.mark.parametrize("statistic", ["mean", "total"])
@pytest.mark.parametrize(
    "keywords", [{}, {"psu": None}, {"replicate_type": "jackknife", "replicate_weights": "rep*"}]
)
def test_a_subgroup_is_a_domain_of_the_whole_sample(keywords, statistic):
    frame = jackknife_columns(small(np.random.default_rng(11)))
    inside = (frame["psu"] > 1) & (frame["y"] > 8)
    apart = Survey(frame.assign(area=frame["area"].where(inside, 99)), **NESTED | keywords)
    wanted = apart.direct("y", area="area", statistic=statistic).drop(99)
    survey = Survey(frame, **NESTED | keywords)
    for part in (survey.subset(inside), survey.subset("psu > 1").subset("y > 8")):
        assert_frame_equal(part.direct("y", area="area", statistic=statistic), wanted)
    with pytest.raises(InputError, match="True or False for each of the 120"):
        survey.subset([0, 1])


def test_the_whole_population_and_lists():
    frame = small(np.random.default_rng(12)).assign(one="x", cell=lambda f: f.stratum * 10 + f.area)
    survey = Survey(frame, **NESTED)
    assert_frame_equal(survey.direct("y"), survey.direct("y", area="one").rename({"x": "all"}))
    crossed = survey.direct(["y", "I(y > 9)"], area=["stratum", "area"])
    assert crossed.index.names == ["variable", "stratum", "area"]
    wanted = survey.direct("I(y > 9)", area="cell")
    assert [10 * h + a for h, a in crossed.loc["I(y > 9)"].index] == list(wanted.index)
    assert_allclose(crossed.loc["I(y > 9)"], wanted)


def test_a_lonely_psu_is_measured_from_the_mean_of_all():
    frame = pd.DataFrame({"h": list("aaabbc"), "y": [3.0, 5, 10, 2, 8, 20], "w": 2.0})
    found = {
        cure: Survey(frame, weights="w", strata="h", lonely_psu=cure)
        .direct("y", statistic="total")["variance"]
        .item()
        for cure in ("remove", "certainty", "adjust")
    }
    others = 4 * (3 * 13 + 2 * 18)
    assert found == {"remove": others, "certainty": others, "adjust": others + (40 - 16) ** 2}


def test_a_lone_unit_of_the_second_stage_follows_lonely_psu():
    frame = pd.DataFrame({"psu": list("aabbc"), "y": [3.0, 5, 2, 8, 12], "w": 1.0})
    keywords = {"weights": "w", "psu": "psu", "fpc": ["psus", "units"]}
    frame = frame.assign(psus=6, units=4)
    with pytest.raises(InputError, match=r"one sampled unit.*row 5.*lonely_psu="):
        Survey(frame, **keywords)
    between, within = 0.5 * 3 * 4, 0.5 * 0.5 * (2 * 2 + 2 * 18)
    wanted = {"remove": within, "average": 1.5 * within, "adjust": within + 0.5 * 0.75 * 6**2}
    for cure, second in wanted.items():
        found = Survey(frame, **keywords, lonely_psu=cure).direct("y", statistic="total")
        assert_allclose(found["variance"], between + second)


def test_a_record_that_decides_the_variance_is_named():
    rng = np.random.default_rng(13)
    frame = small(rng, units=900).assign(y=rng.lognormal(10, 0.7, 900))
    frame.loc[17, "y"] = 1e7
    with pytest.warns(DataWarning, match=r"'y' is 1e\+07 in 1 record \(row 18\)"):
        Survey(frame, **NESTED).direct("y", area="area")
