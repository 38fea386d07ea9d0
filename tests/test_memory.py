"""Detection of the memory limit, rejection of oversized inputs, and path truncation at the limit."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from helpers import ROOT, make_correlated_problem
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLasso, SpeedWarning, _memory
from selective._solvers.paths import solver

MEMORY_LIMIT_SCRIPT = """
import resource, time, warnings
import numpy as np, pandas as pd
from scipy import sparse
from selective import SelectiveLasso, _memory

resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
y = rng.standard_normal(20_000)
frame = pd.DataFrame(rng.standard_normal((20_000, 100))).add_prefix("x").assign(y=y)
for make_oversized_model in (
    lambda: SelectiveLasso.from_formula("y ~ .^2", frame),
    lambda: SelectiveLasso(y, np.broadcast_to(y[:, None], (20_000, 5_000))),
    lambda: SelectiveLasso(y, np.broadcast_to(y[:, None] > 0, (20_000, 20_000))),
    lambda: SelectiveLasso(y, sparse.eye(20_000, format="csr")),
):
    start_time = time.process_time()
    try:
        make_oversized_model()
    except ValueError as error:
        print("too large" in str(error) and time.process_time() - start_time < 2)

# X uses 1/7 of the float capacity, which is close to the largest accepted size.
column_count = int(_memory.get_float_capacity() / 700)
results = SelectiveLasso(y[:100], rng.standard_normal((100, column_count))).fit()
print("would not fit in memory" in " ".join(str(results.summary()).split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit")
def test_oversized_inputs_are_rejected_under_2_gb_address_space_limit():
    output = subprocess.check_output([sys.executable, "-c", MEMORY_LIMIT_SCRIPT], cwd=ROOT, text=True)
    assert output.split() == ["True"] * 5


@pytest.mark.parametrize(
    ("cgroup_membership", "files"),
    [
        (
            "0::/pod/app",
            {
                "pod/app/memory.max": "max",
                "pod/memory.max": "1600000000",
                "pod/memory.current": "900000000",
                "pod/memory.stat": "anon 600000000\ninactive_file 200000000\nactive_file 100000000",
            },
        ),
        ("0::/elsewhere", {"memory.max": "1400000000", "memory.current": "400000000"}),
        (
            "5:cpu:/\n4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": "1500000000",
                "memory/job/memory.usage_in_bytes": "700000000",
                "memory/job/memory.stat": "total_inactive_file 200000000",
            },
        ),
    ],
)
def test_capacity_is_cgroup_limit_minus_usage(cgroup_membership, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": cgroup_membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_PROC_SELF", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUP_ROOT", tmp_path)
    assert 8 * _memory.get_float_capacity() == 10**9 - _memory._RESERVED_BYTES


def test_capacity_uses_physical_memory(monkeypatch):
    total = psutil.Process().memory_info().rss + 10**9
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=total))
    assert 8 * _memory.get_float_capacity() == pytest.approx(10**9 - _memory._RESERVED_BYTES, rel=0.05)


def test_array_input_enforces_column_limit():
    with pytest.raises(ValueError, match="The limit is 1,000,000 columns"):
        SelectiveFS(np.arange(3.0), np.broadcast_to(np.ones((3, 1)), (3, 1_000_001)))


def test_path_truncated_by_memory_limit_has_same_pvalues(monkeypatch):
    model = SelectiveLasso(*make_correlated_problem(0, 40, 12))
    full = model.fit(sigma=1)
    monkeypatch.setattr(solver, "can_allocate_floats", lambda float_count: False)
    monkeypatch.setattr(solver, "get_float_capacity", lambda: 2_200)
    with pytest.warns(SpeedWarning, match="stops after 5 steps"):
        truncated = model.fit(sigma=1)
    assert_allclose(truncated.pvalues, full.pvalues[:5])
    monkeypatch.setattr(solver, "get_float_capacity", lambda: 1e9)
    assert model.fit(sigma=1).polyhedron.shape == full.polyhedron.shape
