"""Imports, docstrings, data sets and progress bars."""

import inspect
import io
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
from helpers import ROOT, make_dataset_model

import selective
from selective import _progress
from selective.datasets import load_diabetes, load_prostate

MODEL_NAMES = ["SelectiveFS", "SelectiveLAR", "SelectiveLasso", "SelectiveStepwise"]


def test_import_loads_no_heavy_dependency():
    code = "import selective, sys; print(*sys.modules)"
    loaded_modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "selective" in loaded_modules
    heavy_modules = {"matplotlib", "statsmodels", "patsy", "tqdm", "polars", "dask", "scipy.optimize"}
    assert not heavy_modules & set(loaded_modules)


def test_public_names_have_docstrings():
    for name in selective.__all__:
        public_object = getattr(selective, name)
        has_public_members = inspect.isclass(public_object) and not issubclass(public_object, Warning)
        members = inspect.getmembers(public_object) if has_public_members else []
        for member_name, member in [(name, public_object), *members]:
            assert member_name.startswith("_") or inspect.getdoc(member), (name, member_name)


def iter_public_callables():
    """Yield (name, callable) for each public function, constructor and method."""
    for module in (selective, selective.datasets):
        for name in module.__all__:
            public_object = getattr(module, name)
            # Results are returned, and never constructed by the user.
            if inspect.isfunction(public_object) or name in [*MODEL_NAMES, "Polyhedron"]:
                yield name, public_object
            if inspect.isclass(public_object) and not issubclass(public_object, Warning):
                for member_name, method in inspect.getmembers(public_object, callable):
                    if not member_name.startswith("_"):
                        yield f"{name}.{member_name}", method


def parse_documented_parameters(public_object):
    """Map each parameter name to its entry in the Parameters section of the docstring of `public_object`."""
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(public_object), re.M | re.S)
    if section is None:
        return {}
    entries = {}
    for entry in re.split(r"\n(?=\S)", section[1]):
        names = entry.splitlines()[0].split(" : ")[0]
        for name in names.split(", "):
            entries[name.lstrip("*")] = " ".join(entry.split())
    return entries


def test_every_parameter_is_documented():
    for name, public_object in iter_public_callables():
        parameters = set(inspect.signature(public_object).parameters) - {"self"}
        assert set(parse_documented_parameters(public_object)) == parameters, name


def test_models_share_their_arguments_and_defaults():
    shared = inspect.signature(selective.SelectiveFS).parameters
    stepwise = dict(inspect.signature(selective.SelectiveStepwise).parameters)
    del stepwise["terms"]
    assert stepwise == dict(shared)


def test_data_sets_have_expected_shapes_and_reject_unknown_subset():
    assert [len(load_prostate(subset)) for subset in ("train", "test", "all")] == [67, 30, 97]
    assert load_prostate("all").columns[-1] == "lpsa"
    assert load_diabetes().shape == (442, 11)
    with pytest.raises(ValueError, match="'train', 'test', 'all'"):
        load_prostate("training")


@pytest.mark.parametrize(
    ("is_tty", "delay", "disabled_by", "is_shown"),
    [
        (True, 0, None, True),
        (True, 60, None, False),
        (False, 0, None, False),
        (True, 0, "function", False),
        (True, 0, "environment", False),
    ],
)
def test_progress_bar_depends_on_tty_delay_and_settings(monkeypatch, is_tty, delay, disabled_by, is_shown):
    stderr = io.StringIO()
    stderr.isatty = lambda: is_tty
    monkeypatch.setattr(sys, "stderr", stderr)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", delay)
    monkeypatch.setattr(_progress, "_enabled", True)
    monkeypatch.setenv("SELECTIVE_PROGRESS", "0" if disabled_by == "environment" else "1")
    selective.show_progress(disabled_by != "function")
    make_dataset_model("fs", "prostate").fit().at_step(3, condition_on="active_set").summary()
    assert ("Truncation sets" in stderr.getvalue()) == is_shown == bool(stderr.getvalue())


def make_closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, SimpleNamespace(write=len, flush=int), make_closed_stream()])
def test_fit_tolerates_missing_or_closed_stderr(monkeypatch, stream):
    expected = make_dataset_model("fs", "prostate").fit().pvalues
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    assert make_dataset_model("fs", "prostate").fit().pvalues.equals(expected)
