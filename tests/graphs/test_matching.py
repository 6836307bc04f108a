"""Polygons and files of links that could be matched to the wrong areas."""

import numpy as np
import pandas as pd
import pytest

from bayes_sae import DataWarning, InputError
from bayes_sae.graphs import read_neighbours

pytestmark = pytest.mark.filterwarnings("error::bayes_sae.DataWarning")

NAMES = ["a", "b", "c"]
CHAIN = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def squares(corners=((0, 0), (1, 0), (2, 0)), **columns):
    rings = [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]] for x, y in corners]
    features = [
        {
            "type": "Feature",
            "properties": own,
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for own, ring in zip(pd.DataFrame(columns).to_dict("records"), rings, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def matrix(*arguments, **keywords):
    return read_neighbours(*arguments, **keywords).adjacency.toarray().tolist()


def test_the_column_that_was_used_is_named():
    assert "column 'NAME'" in read_neighbours(squares(NAME=NAMES), NAMES, "county").describe()
    with pytest.warns(DataWarning, match="'OBJECTID', which only counts its rows"):
        read_neighbours(squares(OBJECTID=[1, 2, 3], NAME=NAMES), [2, 1, 3], "district")
    with pytest.raises(InputError, match="column 'district' is named as area= is, but holds 'a'"):
        read_neighbours(squares(OBJECTID=[1, 2, 3], district=NAMES), [2, 1, 3], "district")


def test_an_island_is_part_of_its_area_and_a_namesake_is_doubted():
    corners, names = [(0, 0), (1, 0), (2, 0), (0, 2)], [*NAMES, "a"]
    assert matrix(squares(corners, name=names, OBJECTID=[1, 2, 3, 4]), NAMES) == CHAIN
    with pytest.warns(DataWarning, match="Separate polygons are named as area 'a'"):
        read_neighbours(squares(corners, name=names, state=list("xxxy")), NAMES)
    with pytest.warns(DataWarning, match="Separate polygons are named as area 'a'"):
        read_neighbours(squares([*corners[:3], (0, 20)], name=names), NAMES)


def test_only_a_gap_along_a_border_is_closed():
    parted = squares([(0, 0), (1, 0), (2.001, 0)], name=NAMES)
    with pytest.warns(DataWarning, match="within 0.001 map units"):
        assert matrix(parted, NAMES) == CHAIN
    assert matrix(parted, NAMES, tolerance=0)[2] == [0, 0, 0]
    assert matrix(squares([(0, 0), (1, 0), (2.001, 1.001)], name=NAMES), NAMES)[2] == [0, 0, 0]
    assert matrix(squares([(0, 0), (1, 0), (2.1, 0)], name=NAMES), NAMES, tolerance=0.2) == CHAIN


def test_geoparquet_and_a_chosen_layer(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame.from_features(squares(name=NAMES), crs=3857)
    frame.to_parquet(tmp_path / "map.parquet")
    assert matrix(tmp_path / "map.parquet", NAMES) == CHAIN
    frame.assign(name=list("bac")).to_file(tmp_path / "map.gpkg", layer="old")
    frame.to_file(tmp_path / "map.gpkg", layer="new")
    assert matrix(tmp_path / "map.gpkg", NAMES, layer="new") == CHAIN
    with pytest.warns(DataWarning, match="layers 'old' and 'new' all hold"):
        read_neighbours(tmp_path / "map.gpkg", NAMES)


def test_a_nation_s_adjacency_file_serves_one_state(tmp_path):
    codes = ["01001", "02001", "02003", "02005"]
    lines = ["County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length"]
    lines += [
        f"Place {i}, ZZ|{codes[i]}|Place {j}, ZZ|{codes[j]}|{100 + i + j}"
        for i, j in np.ndindex(4, 4)
        if abs(i - j) == 1
    ]
    (tmp_path / "adjacency.txt").write_text("\n".join(lines))
    with pytest.warns(DataWarning, match="also cover area '01001'"):
        assert matrix(tmp_path / "adjacency.txt", [2001, 2003, 2005]) == CHAIN


def test_a_gal_file_of_row_numbers_is_doubted(tmp_path):
    (tmp_path / "map.gal").write_text("3\n1 1\n2\n2 2\n1 3\n3 1\n2\n")
    with pytest.warns(DataWarning, match="by their rows in the map"):
        assert matrix(tmp_path / "map.gal", [1, 2, 3], "district") == CHAIN


def test_a_mapping_whose_links_all_go_one_way_is_doubted():
    with pytest.warns(DataWarning, match="2 link.s. go one way only"):
        assert matrix({"a": ["b"], "b": ["c"], "c": []}, NAMES) == CHAIN


@pytest.mark.parametrize("title", ["", "# Exported: 2021-07-10\n# Source: Bureau\n"])
def test_the_census_bureau_names_an_area_once(title, tmp_path):
    lines = [
        [
            *([f'"Place {i}"', f"0100{i}"] if j == max(i - 1, 0) else ["", ""]),
            f'"Place {j}"',
            f"0100{j}",
        ]
        for i, j in np.ndindex(5, 5)
        if abs(i - j) < 2
    ]
    (tmp_path / "adjacency.txt").write_text(title + "\n".join(map("\t".join, lines)))
    found = matrix(tmp_path / "adjacency.txt", [f"0100{i}" for i in range(5)])
    assert found == (np.eye(5, k=1) + np.eye(5, k=-1)).tolist()
