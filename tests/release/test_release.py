"""Released calls keep their signatures, columns, numbers and warnings."""

import math

import pytest
from pins import CALLS, load_pins, run_call
from upgrade import update_pins

PINS = load_pins()
update_pins(PINS)


def iter_differences(expected, actual, path=""):
    """Yield where `actual` differs from `expected`. Dicts and a frame's columns may only grow."""
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key, value in expected.items():
            if key not in actual:
                yield f"{path}/{key} is missing"
            elif key == "(columns)":
                yield from iter_differences(value, actual[key][: len(value)], f"{path}/{key}")
            else:
                yield from iter_differences(value, actual[key], f"{path}/{key}")
    elif isinstance(expected, list) and isinstance(actual, list) and len(expected) == len(actual):
        for index, pair in enumerate(zip(expected, actual, strict=True)):
            yield from iter_differences(*pair, f"{path}[{index}]")
    elif isinstance(expected, float) and isinstance(actual, float):
        both_nan = math.isnan(expected) and math.isnan(actual)
        # A limit of zero is a difference of two equal numbers, which leaves only their rounding.
        atol = 1e-13 if "/limit_" in path else 0.0
        # After cross-validation, p-values and interval ends are refined only to 1e-8.
        rtol = 1e-7 if ": cv" in path else 1e-9
        if not (both_nan or math.isclose(expected, actual, rel_tol=rtol, abs_tol=atol)):
            yield f"{path} was {expected!r}, and is {actual!r}"
    elif type(expected) is not type(actual) or expected != actual:
        yield f"{path} was {expected!r}, and is {actual!r}"


@pytest.mark.parametrize("name", sorted({*PINS, *CALLS}))
@pytest.mark.slow
def test_call_matches_pin(name):
    assert list(iter_differences(PINS[name], run_call(name), name)) == []


def test_new_arguments_are_optional():
    actual = run_call("signatures")["value"]
    for name, expected in PINS["signatures"]["value"].items():
        if isinstance(expected, dict):
            added = actual[name].keys() - expected.keys()
            assert all(actual[name][key][1] != "required" for key in added), name


@pytest.mark.parametrize(
    "changed", [{"a": [1.0 + 1e-8, "x"]}, {"a": [math.nan, "x"]}, {"a": [1.0, "y"]}, {"a": [1.0]}, {"b": 1}]
)
def test_iter_differences_detects_change(changed):
    assert list(iter_differences({"a": [1.0, "x"]}, changed))
