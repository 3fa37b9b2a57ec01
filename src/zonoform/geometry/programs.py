"""Linear programs on HiGHS. A failure always raises: it says nothing about the geometry."""

from typing import Any

import numpy as np

from zonoform._types import Floats
from zonoform.geometry.frame import row_lengths


def solve(cost: Floats, purpose: str, **constraints: Any) -> Any:
    """SciPy's result for a program that is feasible and bounded by construction."""
    from scipy.optimize import linprog

    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for method, presolve in (("highs-ds", False), ("highs-ipm", True)):
        result = linprog(cost, method=method, options={**tight, "presolve": presolve}, **constraints)
        if result.status == 0:
            return result
    raise RuntimeError(f"The linear program for {purpose} failed, so there is no answer. HiGHS said: {result.message}")


def scores_by_program(points: Floats, generators: Floats, core: Floats) -> Floats:
    """For each row `x`, the least `t` with `x = -t * core + generators @ eta` and `|eta| <= t`.

    The zonotope is round and centred on the origin, and `points` are offsets from `core`. Dividing by `t` turns
    this into the question of where the ray from the core through `x` leaves, with only `rank` constraints.
    """
    lengths = row_lengths(generators.T)
    # HiGHS drops small matrix entries, so the sizes of the generators go into the bounds.
    units = generators / lengths
    bounds = np.vstack([[0.0, np.inf], np.column_stack([-lengths, lengths])])
    cost = np.append(-1.0, np.zeros(len(lengths)))
    scores = np.zeros(len(points))
    for index in np.flatnonzero(points.any(axis=1)):
        point = points[index]
        equations = np.column_stack([-point / np.abs(point).max(), units])
        result = solve(cost, "a point's place in a zonotope", A_eq=equations, b_eq=core, bounds=bounds)
        # The multipliers are the normal of the facet that the ray meets. A score taken from them is free of the
        # solver's feasibility tolerance, and can only err towards "inside".
        normal = result.eqlin.marginals * np.sign(result.eqlin.marginals @ point)
        scores[index] = normal @ point / (np.abs(normal @ generators).sum() - normal @ core)
    return scores
