"""Running-time estimates from the problem size alone, so that warnings about them are reproducible.

Each is the time to rerun a selection for all responses on one line ``y + t * direction``. The constants are fitted to
docs/studies/effects_speed.py, and are accurate to about a factor of four.
"""

from selective._design.design import Design


def estimate_stepwise_seconds(design: Design, move_count: int, has_sweeps: bool) -> float:
    """Estimate the seconds per line of a stepwise search on `design` that made `move_count` moves at the observed y.

    `has_sweeps` says whether the search updates its fits by the sweep operator, which avoids a factorization cost.
    """
    column_count = int(design.is_eligible.sum())
    factorization_cost = 1.0 if has_sweeps else max(1.0, min(column_count, design.dimension) / 12)
    return 3e-7 * move_count**2 * column_count * factorization_cost


def estimate_lasso_cv_seconds(design: Design, fit_count: int, one_se: bool) -> float:
    """Estimate the seconds per line of lasso cross-validation on `design`, with `fit_count` (fold, penalty) pairs."""
    column_count = int(design.is_eligible.sum())
    # The one-standard-error rule needs the homotopy of every penalty on the whole search interval.
    homotopy_count = 4 * fit_count if one_se else fit_count
    return 1.2e-7 * homotopy_count * column_count * min(column_count, design.dimension) ** 0.5
