"""Small vectors, matrices and complex numbers, with one of each for every row of a block."""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, full, sqrt


class Vector(NamedTuple):
    """A real 2-vector."""

    x: Floats
    y: Floats


class Symmetric(NamedTuple):
    """A real symmetric 2x2 matrix, by its three distinct entries."""

    xx: Floats
    xy: Floats
    yy: Floats


class Matrix(NamedTuple):
    """A real 2x2 matrix, by rows."""

    top: Vector
    bottom: Vector


class Complex(NamedTuple):
    re: Floats
    im: Floats


@inlined
def dot(a: Vector, b: Vector) -> Floats:
    return a.x * b.x + a.y * b.y


@inlined
def length(v: Vector) -> Floats:
    return sqrt(dot(v, v))


@inlined
def scale(factor: Floats, v: Vector) -> Vector:
    return Vector(factor * v.x, factor * v.y)


@inlined
def add_scaled(base: Vector, factor: Floats, v: Vector) -> Vector:
    return Vector(base.x + factor * v.x, base.y + factor * v.y)


@inlined
def apply(m: Symmetric, v: Vector) -> Vector:
    return Vector(m.xx * v.x + m.xy * v.y, m.xy * v.x + m.yy * v.y)


@inlined
def add_symmetric(base: Symmetric, factor: Floats, m: Symmetric) -> Symmetric:
    return Symmetric(base.xx + factor * m.xx, base.xy + factor * m.xy, base.yy + factor * m.yy)


@inlined
def inverted(m: Symmetric) -> Symmetric:
    inverse = 1.0 / (m.xx * m.yy - m.xy * m.xy)
    return Symmetric(inverse * m.yy, -inverse * m.xy, inverse * m.xx)


@inlined
def solve_for(m: Symmetric, v: Vector) -> Vector:
    """m⁻¹v."""
    inverse = 1.0 / (m.xx * m.yy - m.xy * m.xy)
    return scale(inverse, Vector(m.yy * v.x - m.xy * v.y, m.xx * v.y - m.xy * v.x))


@inlined
def times(a: Matrix, v: Vector) -> Vector:
    return Vector(dot(a.top, v), dot(a.bottom, v))


@inlined
def transpose_times(a: Matrix, v: Vector) -> Vector:
    return add_scaled(scale(v.x, a.top), v.y, a.bottom)


@inlined
def zero_matrix() -> Matrix:
    return Matrix(Vector(full(0.0), full(0.0)), Vector(full(0.0), full(0.0)))


@inlined
def outer(left: Vector, right: Vector) -> Matrix:
    return Matrix(scale(left.x, right), scale(left.y, right))


@inlined
def add_outer(base: Matrix, left: Vector, right: Vector) -> Matrix:
    return Matrix(add_scaled(base.top, left.x, right), add_scaled(base.bottom, left.y, right))


@inlined
def inner(a: Matrix, b: Matrix) -> Floats:
    """The Frobenius inner product ⟨a, b⟩."""
    return dot(a.top, b.top) + dot(a.bottom, b.bottom)


@inlined
def scale_matrix(factor: Floats, a: Matrix) -> Matrix:
    return Matrix(scale(factor, a.top), scale(factor, a.bottom))


@inlined
def add_scaled_matrix(base: Matrix, factor: Floats, a: Matrix) -> Matrix:
    return Matrix(add_scaled(base.top, factor, a.top), add_scaled(base.bottom, factor, a.bottom))


@inlined
def times_symmetric(a: Matrix, m: Symmetric) -> Matrix:
    return Matrix(apply(m, a.top), apply(m, a.bottom))


@inlined
def weighted_sum(weights: Vector, a: Matrix, b: Matrix) -> Matrix:
    return add_scaled_matrix(scale_matrix(weights.x, a), weights.y, b)


@inlined
def rotation_and_reflection(a: Matrix) -> tuple[Vector, Vector]:
    """Split `a` into a scaled rotation and a scaled reflection. Their scales sum to its norm."""
    return (
        Vector(0.5 * (a.top.x + a.bottom.y), 0.5 * (a.top.y - a.bottom.x)),
        Vector(0.5 * (a.top.x - a.bottom.y), 0.5 * (a.top.y + a.bottom.x)),
    )


@inlined
def spectral_norm(a: Matrix) -> Floats:
    rotation, reflection = rotation_and_reflection(a)
    return length(rotation) + length(reflection)


@inlined
def complex_zero() -> Complex:
    return Complex(full(0.0), full(0.0))


@inlined
def conjugate(z: Complex) -> Complex:
    return Complex(z.re, -z.im)


@inlined
def stretch(factor: Floats, z: Complex) -> Complex:
    """z times a real factor."""
    return Complex(factor * z.re, factor * z.im)


@inlined
def product(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


@inlined
def add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    return Complex(total.re + a.re * b.re - a.im * b.im, total.im + a.re * b.im + a.im * b.re)


@inlined
def subtract_product(total: Complex, a: Complex, b: Complex) -> Complex:
    return add_product(total, Complex(-a.re, -a.im), b)


@inlined
def squared(z: Complex) -> Floats:
    """|z|²."""
    return z.re * z.re + z.im * z.im


@inlined
def add_squared(total: Floats, z: Complex) -> Floats:
    return total + z.re * z.re + z.im * z.im


@inlined
def add_stretched(total: Complex, factor: Floats, z: Complex) -> Complex:
    return Complex(total.re + factor * z.re, total.im + factor * z.im)
