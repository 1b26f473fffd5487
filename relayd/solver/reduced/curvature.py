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
    mix,
    scale_matrix,
    times,
    transpose_times,
)

# A form that is flat in some direction must still have an inverse.
_RIDGE = 1 + 1e-12


class Form(NamedTuple):
    """topᵀ·upper·top + 2·topᵀ·mixed·bottom + bottomᵀ·lower·bottom, for α's two rows."""

    upper: Symmetric
    mixed: Matrix
    lower: Symmetric


class Factors(NamedTuple):
    inverse_upper: Symmetric
    coupling: Matrix  # mixedᵀ·inverse_upper
    inverse_rest: Symmetric


@inlined
def _plus_product(total: Symmetric, a: Vector, b: Vector) -> Symmetric:
    return Symmetric(total.xx + a.x * b.x, total.xy + a.x * b.y, total.yy + a.y * b.y)


@inlined
def _plus_outer(form: Form, a: Matrix, b: Matrix) -> Form:
    """Add ⟨a, α⟩·⟨b, α⟩. What is added this way must be symmetric in sum."""
    return Form(
        _plus_product(form.upper, a.top, b.top),
        add_outer(form.mixed, a.top, b.bottom),
        _plus_product(form.lower, a.bottom, b.bottom),
    )


@inlined
def plus_square(form: Form, weight: Floats, a: Matrix) -> Form:
    """Add weight·⟨a, α⟩²."""
    return _plus_outer(form, scale_matrix(weight, a), a)


@inlined
def plus_pair(form: Form, bend: Symmetric, a: Matrix, b: Matrix) -> Form:
    """Add `bend` as a form in (⟨a, α⟩, ⟨b, α⟩)."""
    form = _plus_outer(form, mix(Vector(bend.xx, bend.xy), a, b), a)
    return _plus_outer(form, mix(Vector(bend.xy, bend.yy), a, b), b)


@inlined
def plus_kronecker(form: Form, rows: Symmetric, columns: Symmetric) -> Form:
    """Add the trace of rows·α·columns·αᵀ."""
    whole = Matrix(Vector(columns.xx, columns.xy), Vector(columns.xy, columns.yy))
    return Form(
        add_symmetric(form.upper, rows.xx, columns),
        add_scaled_matrix(form.mixed, rows.xy, whole),
        add_symmetric(form.lower, rows.yy, columns),
    )


@inlined
def of_rotation_and_reflection(rotation: Symmetric, reflection: Symmetric) -> Form:
    """The sum of a form in twice α's rotation and one in twice its reflection."""
    xx, xy, yy = (
        rotation.xx + reflection.xx,
        rotation.xy + reflection.xy,
        rotation.yy + reflection.yy,
    )
    across = reflection.xy - rotation.xy
    return Form(
        Symmetric(xx, xy, yy),
        Matrix(
            Vector(across, rotation.xx - reflection.xx),
            Vector(reflection.yy - rotation.yy, -across),
        ),
        Symmetric(yy, -xy, xx),
    )


@inlined
def factorise(form: Form) -> Factors:
    upper, (top, bottom), lower = form
    inverse = inverted(Symmetric(upper.xx * _RIDGE, upper.xy, upper.yy * _RIDGE))
    left, right = Vector(top.x, bottom.x), Vector(top.y, bottom.y)
    coupling = Matrix(apply(inverse, left), apply(inverse, right))
    rest = Symmetric(
        lower.xx * _RIDGE - dot(coupling.top, left),
        lower.xy - dot(coupling.top, right),
        lower.yy * _RIDGE - dot(coupling.bottom, right),
    )
    return Factors(inverse, coupling, inverted(rest))


@inlined
def divide(factors: Factors, a: Matrix) -> Matrix:
    """The form's inverse, applied to `a`."""
    taken = times(factors.coupling, a.top)
    bottom = apply(factors.inverse_rest, Vector(a.bottom.x - taken.x, a.bottom.y - taken.y))
    top, taken = apply(factors.inverse_upper, a.top), transpose_times(factors.coupling, bottom)
    return Matrix(Vector(top.x - taken.x, top.y - taken.y), bottom)
