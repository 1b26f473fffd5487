"""Quadratic forms in the four entries of α."""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    add_outer,
    add_scaled_matrix,
    add_symmetric,
    apply,
    dot,
    inverted,
    scale_matrix,
    times,
    transpose_times,
    weighted_sum,
)

# A form that is flat in some direction must still have an inverse, so its diagonal is scaled by
# this: well above rounding, and far too little to change a step.
_RIDGE = 1 + 1e-12


class Form(NamedTuple):
    """A symmetric 4x4 matrix in 2x2 blocks, which act on α's top and bottom rows."""

    top_top: Symmetric  # P, in topᵀ·P·top + 2·topᵀ·B·bottom + bottomᵀ·Q·bottom
    top_bottom: Matrix  # B
    bottom_bottom: Symmetric  # Q


class Factors(NamedTuple):
    """The block LDLᵀ factorisation of a form."""

    inverse_top: Symmetric  # P⁻¹
    coupling: Matrix  # BᵀP⁻¹
    inverse_schur: Symmetric  # (Q − BᵀP⁻¹B)⁻¹


@inlined
def _plus_product(total: Symmetric, a: Vector, b: Vector) -> Symmetric:
    return Symmetric(total.xx + a.x * b.x, total.xy + a.x * b.y, total.yy + a.y * b.y)


@inlined
def _plus_outer(form: Form, a: Matrix, b: Matrix) -> Form:
    """Add ⟨a, α⟩·⟨b, α⟩. What is added this way must be symmetric in sum."""
    return Form(
        _plus_product(form.top_top, a.top, b.top),
        add_outer(form.top_bottom, a.top, b.bottom),
        _plus_product(form.bottom_bottom, a.bottom, b.bottom),
    )


@inlined
def plus_square(form: Form, weight: Floats, a: Matrix) -> Form:
    """Add weight·⟨a, α⟩²."""
    return _plus_outer(form, scale_matrix(weight, a), a)


@inlined
def plus_pair(form: Form, weights: Symmetric, a: Matrix, b: Matrix) -> Form:
    """Add `weights` as a form in (⟨a, α⟩, ⟨b, α⟩)."""
    form = _plus_outer(form, weighted_sum(Vector(weights.xx, weights.xy), a, b), a)
    return _plus_outer(form, weighted_sum(Vector(weights.xy, weights.yy), a, b), b)


@inlined
def plus_kronecker(form: Form, rows: Symmetric, columns: Symmetric) -> Form:
    """Add the trace of rows·α·columns·αᵀ."""
    columns_matrix = Matrix(Vector(columns.xx, columns.xy), Vector(columns.xy, columns.yy))
    return Form(
        add_symmetric(form.top_top, rows.xx, columns),
        add_scaled_matrix(form.top_bottom, rows.xy, columns_matrix),
        add_symmetric(form.bottom_bottom, rows.yy, columns),
    )


@inlined
def of_rotation_and_reflection(rotation: Symmetric, reflection: Symmetric) -> Form:
    """The sum of a form in twice α's rotation and one in twice its reflection."""
    xx = rotation.xx + reflection.xx
    xy = rotation.xy + reflection.xy
    yy = rotation.yy + reflection.yy
    off_diagonal = reflection.xy - rotation.xy
    return Form(
        Symmetric(xx, xy, yy),
        Matrix(
            Vector(off_diagonal, rotation.xx - reflection.xx),
            Vector(reflection.yy - rotation.yy, -off_diagonal),
        ),
        Symmetric(yy, -xy, xx),
    )


@inlined
def factorise(form: Form) -> Factors:
    p, b, q = form
    inverse_top = inverted(Symmetric(p.xx * _RIDGE, p.xy, p.yy * _RIDGE))
    column1 = Vector(b.top.x, b.bottom.x)
    column2 = Vector(b.top.y, b.bottom.y)
    coupling = Matrix(apply(inverse_top, column1), apply(inverse_top, column2))
    schur = Symmetric(
        q.xx * _RIDGE - dot(coupling.top, column1),
        q.xy - dot(coupling.top, column2),
        q.yy * _RIDGE - dot(coupling.bottom, column2),
    )
    return Factors(inverse_top, coupling, inverted(schur))


@inlined
def solve_factorised(factors: Factors, a: Matrix) -> Matrix:
    """The form's inverse, applied to `a`."""
    forward = times(factors.coupling, a.top)
    bottom = apply(factors.inverse_schur, Vector(a.bottom.x - forward.x, a.bottom.y - forward.y))
    top = apply(factors.inverse_top, a.top)
    backward = transpose_times(factors.coupling, bottom)
    return Matrix(Vector(top.x - backward.x, top.y - backward.y), bottom)
