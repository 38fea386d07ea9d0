"""Pairwise (all-pairs) reduction of parameter grids for slow tests."""

from itertools import product


def make_pairwise_cases(*axes):
    """Return a subset of the product of three `axes` that covers every pair of values from different axes.

    The two longest axes are fully crossed, and the values of the third are assigned cyclically.
    """
    first, second, third = sorted(range(len(axes)), key=lambda axis: -len(axes[axis]))
    return [
        tuple(value for _, value in case)
        for case in product(*map(enumerate, axes))
        if (case[first][0] + case[second][0]) % len(axes[third]) == case[third][0]
    ]
