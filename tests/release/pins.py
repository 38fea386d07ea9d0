"""Run the calls of `calls.py`, and store their results for the latest release.

To record the entries that are missing, run this file with the release's checkout on the path:

    PYTHONPATH=/path/to/checkout python tests/release/pins.py

To correct an entry, delete its line first. For a new release, change `RELEASE`, delete the previous
file, and delete the parts of `upgrade.py` that only the pins use.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from calls import CALLS
from upgrade import patch_previous_defaults

import selective

RELEASE = "0.4.0"
PINS_PATH = Path(__file__).with_name(f"{RELEASE}.jsonl")


def to_json_types(value):
    """Convert `value` to JSON types. A frame becomes a dict, so that a later release may add columns."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): to_json_types(column.to_numpy()) for name, column in value.items()}
        return {"(index)": to_json_types(value.index.to_numpy()), "(columns)": list(columns), **columns}
    if isinstance(value, pd.Series):
        return {"(index)": to_json_types(value.index.to_numpy()), "values": to_json_types(value.to_numpy())}
    if isinstance(value, selective.Selection):
        return [value.variables, value.step]
    if isinstance(value, dict):
        return {key: to_json_types(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return to_json_types(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


def run_call(name):
    """Return the JSON value of ``CALLS[name]``, and the categories of the library's warnings that it emits."""
    with warnings.catch_warnings(record=True) as caught, patch_previous_defaults():
        warnings.simplefilter("always", selective.SelectiveWarning)
        value = to_json_types(CALLS[name]())
    categories = {w.category for w in caught if issubclass(w.category, selective.SelectiveWarning)}
    return {"value": value, "warnings": sorted(category.__name__ for category in categories)}


def load_pins():
    lines = PINS_PATH.read_text("utf-8").splitlines() if PINS_PATH.exists() else []
    return dict(map(json.loads, lines))


def record_pins():
    print("Pinning", selective.__file__, "as", RELEASE)
    pins = load_pins()
    entries = ([name, pins[name] if name in pins else run_call(name)] for name in CALLS)
    PINS_PATH.write_text("".join(json.dumps(entry, separators=",:") + "\n" for entry in entries))


if __name__ == "__main__":
    record_pins()
