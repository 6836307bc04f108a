"""Moran's I, maps, time series and changes, through the library, the command and the report."""

import json
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayes_sae
import comparisons
import frequentist
from bayes_sae import InputError
from comparisons import plots
from comparisons.cli.commands import app
from comparisons.storage.outlines import decode, encode
from tests.correlated_cases import adjacency, build, case, grid_pairs

# Small simulated data sets often reach an edge, or the guard.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_sae.BoundaryWarning", "ignore:The data say too little about the correlation"
)

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])


def squares(count):
    """The areas ten to a row, listed backwards so that position cannot match them."""
    features = [
        {
            "type": "Feature",
            "properties": {"area": area},
            "geometry": {
                "type": "Polygon",
                "coordinates": [(1000 * (SQUARE + divmod(area, 10)[::-1])).tolist()],
            },
        }
        for area in reversed(range(count))
    ]
    return {"type": "FeatureCollection", "features": features}


def compare(model, **options):
    return comparisons.compare(model, engine="exact", seed=1, **options)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def mapped():
    example = case("sar", awkward=False, areas=40)
    example.table.loc[[7, 22], "y"] = np.nan
    example.table["y"] += 10
    example.model = build(example.table, example.keywords)
    return example, compare(example.model, outlines=squares(40))


@pytest.fixture(scope="module")
def panel():
    example = case("random-walk")
    return example, compare(example.model, outlines=squares(14))


def test_morans_i_and_its_null_moments_equal_the_dense_formulas(mapped):
    example, result = mapped
    seen, fit = example.table["y"].notna().to_numpy(), frequentist.fit(example.model.plain)
    links = adjacency(grid_pairs(4, 10), 40)[np.ix_(seen, seen)]
    weights = links / links.sum(axis=1, keepdims=True)
    scale = np.sqrt(fit.parameters["area_variance"] + example.table["D"][seen].to_numpy())
    design = example.design[seen] / scale[:, None]
    away = (np.eye(38) - 1 / 38) @ (np.eye(38) - design @ np.linalg.pinv(design))
    noise = np.random.default_rng(0).normal(size=(38, 20_000))
    residuals = away @ np.column_stack([example.table["y"][seen] / scale, noise])
    observed, *null = (residuals * (weights @ residuals)).sum(axis=0) / (residuals**2).sum(axis=0)
    found, error = result.moran, np.std(null) / np.sqrt(result.moran["replicates"])
    assert found["statistic"] == pytest.approx(observed)
    assert found["expected"] == pytest.approx(np.mean(null), abs=4 * error)
    assert found["standard_deviation"] == pytest.approx(np.std(null), abs=3 * error)
    assert compare(example.model.plain, neighbours=grid_pairs(4, 10)).moran == found


@pytest.mark.parametrize(("pattern", "alike"), [("area // 10", True), ("(-1) ** area", False)])
def test_morans_i_finds_only_neighbours_that_are_alike(mapped, pattern, alike):
    table = mapped[0].table.eval(f"y = y / 10 + 3 * ({pattern})")
    model = bayes_sae.FayHerriot("y ~ x", table, variance="D", area="area")
    result = compare(model, neighbours=grid_pairs(4, 10))
    assert (result.moran["p_value"] < 0.01) == alike
    assert ("no clear sign" in " ".join(str(result).split())) != alike


def test_each_polygon_has_its_own_area_s_value_on_a_scale_that_both_sides_share(mapped):
    result = mapped[1]
    table = result.table
    expected = {
        plots.estimate_map: [table["eb_estimate"], table["hb_estimate"]],
        plots.cv_map: [
            100 * np.sqrt(table["mse"]) / table["eb_estimate"],
            100 * np.sqrt(table["posterior_variance"]) / table["hb_estimate"],
        ],
    }

    def places(collection):
        centres = np.array([path.vertices[:4].mean(axis=0) for path in collection.get_paths()])
        return (centres // 400 @ [1, 10]).tolist()

    for plot, values in expected.items():
        axes = [plot(result, side=side) for side in ("eb", "hb")]
        first, second = (ax.collections[0] for ax in axes)
        assert_allclose([first.get_array(), second.get_array()], values)
        assert first.get_clim() == second.get_clim()
        assert places(first) == list(range(40))
        assert places(axes[0].collections[1]) == [7, 22]
    ratios = plots.ratio_map(result).collections[0]
    assert_allclose(ratios.get_array(), table["posterior_variance"] / table["mse"])
    assert ratios.norm(1.0) == pytest.approx(0.5)


def test_a_panel_is_mapped_at_one_time_and_drawn_over_all(panel):
    result = panel[1]
    estimates = result.table["eb_estimate"]
    for time, shown in ((None, 2019), (2016, 2016)):
        values = plots.estimate_map(result, time=time).collections[0].get_array().filled(np.nan)
        assert_allclose(values, estimates.unstack().loc[estimates.index.unique("area"), shown])
    ax = plots.time_series(result, areas=[5, 2])
    assert [item.get_title("left") for item in ax.figure.axes] == ["5", "2"]
    (line,) = (line for line in ax.lines if line.get_label() == "Empirical Bayes")
    assert_allclose(line.get_xydata(), estimates[5].sort_index().reset_index())
    assert f"estimates, of {len(estimates)}" in " ".join(str(result).split())


def test_a_plot_that_cannot_be_drawn_says_why(mapped, panel):
    with pytest.raises(InputError, match="no outlines"):
        plots.estimate_map(compare(mapped[0].model.plain))
    with pytest.raises(InputError, match="needs a model over time"):
        plots.time_series(mapped[1])
    with pytest.raises(InputError, match="2031"):
        plots.cv_map(panel[1], time=2031)


def test_stored_outlines_keep_holes_and_cross_the_date_line():
    holed = [[10.0 * SQUARE + [170, 0], 2.0 * SQUARE + [174, 4]]]
    (outer, hole), (beyond,) = map(decode, encode([holed, [[10.0 * SQUARE + [-180, 0]]]]))
    assert Path(outer).contains_points(hole).all()
    assert outer[:, 0].max() == beyond[:, 0].min() == 2000


def run(line):
    arguments = shlex.split(f"compare data.csv --formula 'y ~ x' --variance D --area area {line}")
    arguments += ["--engine", "exact", "--seed", "1", "--out", "out"]
    done = CliRunner().invoke(app, arguments, obj=arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return comparisons.load("out")


def test_the_command_fits_a_map_and_reports_it(mapped, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, result = mapped
    example.table.to_csv("data.csv", index=False)
    pd.DataFrame(grid_pairs(4, 10)).to_csv("pairs.csv", index=False, header=["from", "to"])
    (tmp_path / "map.geojson").write_text(json.dumps(squares(40)))
    loaded = run("--model spatial-fay-herriot --neighbours pairs.csv --outlines map.geojson")
    assert_allclose(loaded.table.astype(float), result.table.astype(float), rtol=1e-5)
    assert loaded.moran == pytest.approx(result.moran)
    assert loaded.record["map"]["outlines"] == result.record["map"]["outlines"]
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Map of posterior variance over MSE" in report
    assert "Moran" in report


def test_the_command_saves_the_chosen_change(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, result = panel
    example.table.to_csv("data.csv", index=False)
    flags = "--time year --series random-walk --sampling-correlation 0.4,0.15 --change 2015 2018"
    run(f"--model rao-yu {flags}")
    saved = pd.read_csv("out/changes.csv", index_col="area")
    pd.testing.assert_frame_equal(saved, result.change(2015, 2018), rtol=1e-5)
    assert "Each area over time" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_report_with_maps_of_3143_areas_is_under_five_megabytes():
    shapely, rng = pytest.importorskip("shapely"), np.random.default_rng(1)
    points, frame = shapely.multipoints(rng.uniform(size=(3143, 2))), shapely.box(0, 0, 1, 1)
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(points)), frame)
    features = [
        {"type": "Feature", "properties": {"area": area}, "geometry": cell.__geo_interface__}
        for area, cell in enumerate(shapely.transform(cells, lambda xy: xy * [1200, 1000]))
    ]
    table = pd.DataFrame({"y": rng.normal(9, 2, 3143), "D": rng.uniform(0.2, 3, 3143)})
    model = bayes_sae.FayHerriot("y ~ 1", table, variance="D")
    page = compare(model, outlines={"type": "FeatureCollection", "features": features}).to_html()
    assert "Map of their precision" in page
    assert len(page.encode()) < 5e6
