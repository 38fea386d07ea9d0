"""Every Python example in the README and the manual runs, and prints what the page shows."""

import re
import runpy
from contextlib import nullcontext

import matplotlib
import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import selective
import selective.estimators

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE_PATTERN = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
WARNING_PATTERN = re.compile(r"# gives a (\w+Warning)")
PAGES_WITH_EXAMPLES = [page for page in PAGES if EXAMPLE_PATTERN.search(page.read_text("utf-8"))]


def split_lines(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_examples_print_documented_output(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {}
    for code, expected in EXAMPLE_PATTERN.findall(page.read_text("utf-8")):
        warning_match = WARNING_PATTERN.search(code)
        with pytest.warns(getattr(selective, warning_match[1])) if warning_match else nullcontext():
            exec(code, namespace)
        assert split_lines(capsys.readouterr().out) == split_lines(expected), code
    plt.close("all")


def test_example_script_output_matches_readme(capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / "prostate.py"))
    expected = split_lines(EXAMPLE_PATTERN.findall(PAGES[0].read_text("utf-8"))[1][1])
    actual = split_lines(capsys.readouterr().out)
    assert "Along the Path" in actual[0] and actual[-len(expected) :] == expected


def test_relative_link_targets_exist():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_api_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    documented_names = set(re.findall(r"^ +selective\.(\S+)$", reference, re.MULTILINE))
    loaders = {f"datasets.{name}" for name in selective.datasets.__all__}
    estimators = {f"estimators.{name}" for name in selective.estimators.__all__}
    assert documented_names == set(selective.__all__) - {"datasets"} | loaders | estimators
