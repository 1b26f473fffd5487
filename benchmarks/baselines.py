"""General-purpose solvers on the same problems. Each function returns a call for one row.

Building the matrices is left out of the call, which favours the baseline.
"""

import clarabel
import cvxpy as cp
import ecos
import numpy as np
from scipy import sparse

from tests.support.convex import plane_coordinates, robust_program, semidefinite_program, solved


def reduced_program(h, power, noise, target, relay_noise):
    """Over the real 2x2 matrix, by rows: the power's form, and cones as b − A·x."""
    g, eye = plane_coordinates(h), np.eye(2)
    metric = relay_noise * eye + sum(p * np.outer(v, v) for p, v in zip(power, g, strict=True))
    rows, offsets = [], []
    for i, k in ((0, 1), (1, 0)):
        signal = np.sqrt(power[k] / target[i]) * np.kron(g[i], g[k])
        rows += [signal, *np.sqrt(relay_noise) * np.kron(g[i], eye), np.zeros(4)]
        offsets += [0, 0, 0, np.sqrt(noise[i])]
    return np.kron(eye, metric), -np.array(rows), np.array(offsets)


def _clarabel(form, linear, matrix, offsets, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    data = (sparse.triu(form, format="csc"), linear, sparse.csc_matrix(matrix), offsets, cones)
    return lambda: clarabel.DefaultSolver(*data, settings).solve().obj_val


def clarabel_reduced(row):
    form, matrix, offsets = reduced_program(*row)
    return _clarabel(2 * form, np.zeros(4), matrix, offsets, [clarabel.SecondOrderConeT(4)] * 2)


def clarabel_robust(row, error):
    data = robust_program(*row, error).get_problem_data(cp.CLARABEL)[0]
    cones = [clarabel.ZeroConeT(data["dims"].zero), clarabel.NonnegativeConeT(data["dims"].nonneg)]
    cones += [clarabel.SecondOrderConeT(size) for size in data["dims"].soc]
    return _clarabel(data["P"], data["c"], data["A"], data["b"], cones)


def ecos_reduced(row):
    """ECOS has no quadratic objective, so a fifth variable bounds the root of the power."""
    form, matrix, offsets = reduced_program(*row)
    bound = np.block([[np.zeros((1, 4)), 1], [np.linalg.cholesky(form).T, np.zeros((4, 1))]])
    cones = sparse.csc_matrix(np.vstack([-bound, np.pad(matrix, ((0, 0), (0, 1)))]))
    data = (np.eye(5)[4], cones, np.pad(offsets, (5, 0)), {"l": 0, "q": [5, 4, 4]})
    return lambda: ecos.solve(*data, verbose=False)["info"]["pcost"] ** 2


def cvxpy_semidefinite(row):
    """The paper's baseline. Modelling is part of what a CVXPY user waits for, so it is timed."""
    return lambda: solved(semidefinite_program(*row))
