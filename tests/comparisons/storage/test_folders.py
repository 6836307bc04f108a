"""A rerun never loses what the user changed, or what a later release wrote."""

import json
import os
from operator import methodcaller

import pytest

from bayes_sae import DataWarning, InputError
from comparisons.storage import folders


def save(folder, *names, version=2):
    summary = {"generator": "bayes-sae", "kind": "study", "format_version": version, "files": names}
    texts = dict.fromkeys(names, "ours") | {"summary.json": json.dumps(summary)}
    writers = {name: methodcaller("write_text", text) for name, text in texts.items()}
    folders.write_folder(folder, "study", writers)


@pytest.mark.parametrize("digests", [True, False])
def test_an_edited_workbook_is_kept(tmp_path, digests):
    save(tmp_path, "areas.csv", "results.xlsx", "results.tex")
    summary, workbook = tmp_path / "summary.json", tmp_path / "results.xlsx"
    if not digests:
        summary.write_text(json.dumps(folders.read_summary(tmp_path)))
    workbook.write_text("mine")
    os.utime(workbook, (0, 0 if digests else summary.stat().st_mtime + 1))
    with pytest.raises(InputError, match=r"'results\.xlsx' has changed"):
        save(tmp_path, "areas.csv", "results.xlsx")
    with pytest.warns(DataWarning, match=r"'results\.xlsx' was edited, so it is kept"):
        save(tmp_path, "areas.csv")
    save(tmp_path, "areas.csv")
    assert workbook.read_text() == "mine"
    assert not (tmp_path / "results.tex").exists()


def test_a_newer_format_is_not_overwritten(tmp_path):
    save(tmp_path, "areas.csv", version=99)
    with pytest.raises(InputError, match="format version 99, which is newer"):
        save(tmp_path, "areas.csv")
    assert folders.read_summary(tmp_path)["format_version"] == 99
