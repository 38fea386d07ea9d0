"""Every part of every script in docs/studies runs with two draws and prints its tables."""

import importlib
import re
import runpy
import sys
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

import selective

STUDY_DIRECTORY = ROOT / "docs" / "studies"

# The number of table rows that each part prints under --smoke, without the headers.
ROW_COUNTS = {
    "bootstrap": {"accuracy": 1, "pooling": 1},
    "calibration": {"paths": 7, "max_t": 2, "events": 1, "cv": 2, "prediction": 2, "patience": 1},
    "custom": {"exact": 1, "recipes": 1, "level": 1, "seed_variation": 1, "speed": 1},
    "defaults": {"validity": 3, "randomized": 1, "cost": 1},
    "effects": {"exact": 1, "families": 1, "compared": 5, "real": 1, "treatment": 1, "wide": 1},
    "effects_speed": {"Ames, stepwise": 1, "Lasso, 1,000 by 100": 1},
    "errors": {"robust": 2, "student": 3, "fixed_effects": 1, "diagnostic": 1, "cost": 2},
    "estimates": {"models": 1, "few_groups": 2, "robust": 2, "imputations": 1, "separation": 1, "speed": 4},
    "families": {
        "coverage": 1,
        "wide": 1,
        "difficult": 1,
        "separable": 1,
        "rare_indicators": 1,
        "overdispersed": 1,
        "speed": 2,
        "stratified": 1,
    },
    "few_events": {"indo": 1, "nhefs": 1, "pbc": 1, "cancer": 1},
    "memory": {"peaks": 1, "limits": 1},
    "prediction": {"accuracy": 1, "shrinkage": 1, "speed": 1},
    "randomization": {"compare": 3, "level": 1, "wide": 4},
    "report": {"distance": 1, "interactions": 1, "discoveries": 1, "speed": 1},
    "scale": {"rows": 1, "columns": 1, "workers": 1},
    "sigma": {"estimators": 1},
    "speed": {
        "paths": 5,
        "memory": 2,
        "scaling": 1,
        "inputs": 2,
        "active_set": 1,
        "cv": 1,
        "cv_large": 1,
        "randomized": 1,
    },
    "stepwise": {"level": 2, "pvalues": 1, "speed": 2, "pvalues_speed": 1},
    "survival": {"coverage": 1, "weights": 1, "clusters": 2, "speed": 1},
    "sweep": {"datasets": 3},
    "totals": {"error_rates": 8},
    "wide": {
        "kept": 1,
        "confounded": 1,
        "cost": 1,
        "simulated": 1,
        "genes": 1,
        "paths": 1,
        "exact": 1,
        "tables": 1,
        "speed": 2,
    },
    "wide_paths": {"recall": 2, "level": 2, "level_after_cv": 1},
    "winner": {"estimates": 1, "arms": 1, "subgroups": 1, "cutpoints": 1, "formulas": 1, "lengths": 1, "speed": 3},
}


@pytest.fixture
def common(monkeypatch):
    """Import the studies' shared module, and restore the state that `run_study` changes."""
    monkeypatch.syspath_prepend(STUDY_DIRECTORY)
    monkeypatch.setattr(selective, "show_progress", lambda enabled: None)
    matplotlib.use("agg")
    yield importlib.import_module("common")
    del sys.modules["common"]
    plt.close("all")


@pytest.fixture
def run_script(common, monkeypatch, capsys):
    """Return a function that runs a study in this process, and returns its standard output."""

    def run_smoke(study, *arguments):
        monkeypatch.setattr(sys, "argv", [study, "--draws", "2", "--smoke", *arguments])
        runpy.run_path(str(STUDY_DIRECTORY / f"{study}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run_smoke


def parse_rows(output):
    """Return the cells of each row of the Markdown tables in `output`, without the headers."""
    body = re.sub(r"^\|.*\n\| ---.*\n", "", output, flags=re.MULTILINE)
    lines = [line for line in body.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


@pytest.mark.parametrize(("study", "part"), [(study, part) for study, parts in ROW_COUNTS.items() for part in parts])
@pytest.mark.long
def test_part_prints_rows_of_finite_numbers(run_script, study, part):
    rows = parse_rows(run_script(study, part))
    assert len(rows) == ROW_COUNTS[study][part]
    for cells in rows:
        assert any(re.search(r"\d\.\d|^\d+(,|$)", cell) for cell in cells), cells
        assert not re.search(r"\b(nan|inf)x?\b", " ".join(cells)), cells


def test_every_study_and_part_is_listed(common):
    studies = {path.stem for path in STUDY_DIRECTORY.glob("*.py")}
    assert studies == {*ROW_COUNTS, "common", "fuzz", "picture"}
    # The parts of effects_speed are data sets for one function, so two of them suffice.
    for study in ROW_COUNTS.keys() - {"effects_speed"}:
        namespace = runpy.run_path(str(STUDY_DIRECTORY / f"{study}.py"))
        assert namespace["PARTS"].keys() == ROW_COUNTS[study].keys(), study
        assert f"Parts: {', '.join(ROW_COUNTS[study])}." in " ".join(namespace["__doc__"].split())


@pytest.mark.parametrize("parser", ["formulas", "hypotheses"])
def test_fuzzer_classifies_every_input(run_script, parser):
    counts = {outcome: int(count) for outcome, count, _ in parse_rows(run_script("fuzz", parser))}
    assert sum(counts.values()) == 2
    assert counts.keys() <= {"accepted", "rejected"}


@pytest.mark.long
def test_picture_saves_each_figure(run_script, tmp_path):
    run_script("picture", "--figures", str(tmp_path))
    images = {path.stem: plt.imread(path) for path in tmp_path.iterdir()}
    assert images.keys() == {"effects", "forest", "intervals", "subgroups", "cutpoints", "calibration"}
    assert all(np.ptp(image) > 0 for image in images.values())


def test_library_warnings_are_counted_and_others_are_shown(common, capsys):
    with pytest.warns(FutureWarning, match="other") as shown, common.record_warnings():
        for category in (selective.TieWarning, *[selective.SigmaWarning] * 2, FutureWarning):
            warnings.warn("other", category, stacklevel=1)
        common.print_table("Title", [{"Level": "0.050"}])
    assert [warning.category for warning in shown] == [FutureWarning]
    expected = "| 0.050 |\n\nWarnings: 2 SigmaWarning, 1 TieWarning\n"
    assert capsys.readouterr().out.endswith(expected)
    assert common.pop_warning_counts() == {}


@pytest.mark.parametrize(
    ("arguments", "message"), [(["levle"], "unknown parts ['levle']"), (["--draws", "0"], "must be positive, got 0")]
)
def test_invalid_arguments_are_rejected(run_script, capsys, arguments, message):
    with pytest.raises(SystemExit):
        run_script("wide_paths", *arguments)
    assert message in capsys.readouterr().err
