"""The fastest peer: C that QOCOGEN generates for the reduced cone program, built for this CPU."""

import ctypes
import io
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import qocogen
from scipy import sparse

from benchmarks.baselines import reduced_program

# One call takes many rows, so that Python's share is negligible.
_LOOP = """
#include "qoco_custom.h"
void solve_rows(long rows, long p_size, long g_size, double *data, double *powers) {
    static Workspace work;
    set_default_settings(&work);
    work.settings.verbose = 0;
    for (long row = 0; row < rows; row++, data += p_size + g_size + 8) {
        load_data(&work);
        update_P(&work, data);
        update_G(&work, data + p_size);
        update_h(&work, data + p_size + g_size);
        qoco_custom_solve(&work);
        powers[row] = work.sol.obj;
    }
}
"""


def qocogen_reduced(rows: Sequence[tuple]) -> Callable[[], np.ndarray]:
    """A call that solves them all, and returns their powers."""
    forms, matrices, offsets = map(
        np.array, zip(*(reduced_program(*row) for row in rows), strict=True)
    )
    forms = 2 * np.triu(forms)
    # Transposed, so that the entries come column by column.
    p, g = (each.mT[:, each.any(axis=0).T] for each in (forms, matrices))
    data, powers = np.hstack([p, g, offsets]), np.empty(len(rows))
    form, matrix = (sparse.csc_matrix(np.abs(each).max(axis=0)) for each in (forms, matrices))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        cones = matrix, offsets[0], 0, 2, [4, 4]
        qocogen.generate_solver(4, 8, 0, form, np.zeros(4), None, None, *cones, folder, "solver")
        source = Path(folder, "solver")
        (source / "runtest.c").write_text(_LOOP)
        flags = ("-O3", "-march=native", "-shared", "-fPIC", "-fno-semantic-interposition")
        subprocess.run(
            ["cc", *flags, *source.glob("*.c"), "-lm", "-o", source / "a.so"], check=True
        )
        solve_rows = ctypes.CDLL(str(source / "a.so")).solve_rows
    data = np.ascontiguousarray(data)
    sizes = [ctypes.c_long(size) for size in (len(rows), p.shape[1], g.shape[1])]

    def call() -> np.ndarray:
        solve_rows(*sizes, data.ctypes, powers.ctypes)
        return powers

    return call
