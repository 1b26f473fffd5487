"""The allocator's workspace as NumPy arrays, and its functions made callable from Python."""

import math

import numpy as np
from numba import njit

from relayd.jit.llvm import KERNEL_OPTIONS, WIDTH, inlined
from relayd.jit.memory import address_of, array_at
from relayd.jit.pointers import VECTOR_BYTES, take_array, zeroed
from relayd.jit.record import DEFAULTS
from relayd.jit.vectors import full
from relayd.model import fields, slot
from relayd.solver.allocation import muting, sensitivity, sharing, weights
from relayd.solver.allocation.assessment import Assessment
from relayd.solver.allocation.workspace import Demand, Limits, sensitivity_length, workspace_at
from relayd.solver.antennas.scratch import SCRATCH_VECTORS, scratch_in
from relayd.solver.antennas.subspace import Subspace
from relayd.solver.inputs import read_arguments
from relayd.solver.reduced.algebra import Complex, Matrix, complex_zero
from relayd.solver.reduced.problem import Geometry

compiled = njit(**KERNEL_OPTIONS)
_LISTS_OF_SUMS = ("limits", "rooms", "sent", "wanted")
_FOR_EACH_ANTENNA = ("log_weights", "inverse_roots")


def _aligned(size):
    room = np.zeros(size + VECTOR_BYTES, np.uint8)
    return room[-room.ctypes.data % VECTOR_BYTES :][:size]


def _in_blocks(*columns):
    """(blocks, columns, WIDTH), as an array of records of vectors lies, with zeros at the end."""
    padded = np.pad(np.array(columns, float), ((0, 0), (0, -len(columns[0]) % WIDTH)))
    blocks = padded.reshape(len(columns), -1, WIDTH).swapaxes(0, 1)
    result = _aligned(blocks.nbytes).view(float).reshape(blocks.shape)
    result[:] = blocks
    return result


@inlined
def _open(place):
    record, address, antennas, shares = place
    args = read_arguments(record)
    workspace, end = workspace_at(address, args, Limits(True, antennas, shares != 0))
    return args, workspace, end


@compiled
def _layout(place):
    _, workspace, end = _open(place)
    addresses = (
        address_of(workspace.demands),
        address_of(workspace.loads),
        address_of(workspace.misses),
        address_of(workspace.order),
        address_of(workspace.chunk_sums),
        address_of(workspace.limits),
        address_of(workspace.rooms),
        address_of(workspace.sent),
        address_of(workspace.wanted),
        address_of(workspace.log_weights),
        address_of(workspace.inverse_roots),
    )
    return end, workspace.chunks, addresses


@compiled
def _sum_at_cap(place, cap):
    workspace = _open(place)[1]
    sharing.sum_at_cap(workspace, cap, workspace.sent)


@compiled
def _highest_cap(place, guess):
    workspace = _open(place)[1]
    return sharing.highest_cap(workspace, workspace.rooms, guess)


@compiled
def _sort_rows(place, lowest_class):
    args, workspace, _ = _open(place)
    return muting.sort_rows(args, workspace, lowest_class)


@compiled
def _admit_in_order(place, count, cap, action):
    args, workspace, _ = _open(place)
    return muting.admit_in_order(args, workspace, count, cap, action)


@compiled
def _first_step(place):
    return weights.first_step(_open(place)[1], False)


@compiled
def _step_weights(place, assessment, last):
    return weights.step_weights(_open(place)[1], assessment, last)


@compiled
def _sum_sensitivities(place, room, beams, geometries, alphas, others, is_replanned):
    args, workspace, _ = _open(place)
    n = workspace.antennas
    vectors, room = take_array(room, complex_zero(), SCRATCH_VECTORS * n)
    scratch = scratch_in(vectors, args, True)
    memory, _ = sensitivity.sensitivity_memory_at(room, n)
    samples, columns = array_at(complex_zero(), beams), array_at(full(0.0), others)
    for chunk in range(workspace.chunks):
        sensitivity.start_chunk(memory, n)
        for block in range(chunk, workspace.blocks, workspace.chunks):
            for m in range(n):
                scratch.send1[m] = samples[2 * n * block + m]
                scratch.send2[m] = samples[2 * n * block + n + m]
            first = 7 * block
            geometry = array_at(zeroed(Geometry), geometries)[block]
            one = full(1.0)
            down = Subspace(
                cos=geometry.down_cos,
                sin=geometry.down_sin,
                phase=Complex(columns[first], columns[first + 1]),
                inverse1=columns[first + 2],
                inverse2=one,
                inverse_rest=columns[first + 3],
                norm1=one,
                norm2=one,
                basis_norm=one,
                finite=one > 0.0,
            )
            alpha = array_at(zeroed(Matrix), alphas)[block]
            loads = sensitivity.share_among_antennas(
                memory.shares, workspace.inverse_roots, scratch, down, geometry, alpha
            )
            power, responds, capped = columns[first + 4], columns[first + 5], columns[first + 6]
            sensitivity.add_sensitivities(
                memory, n, geometry, loads.covariance, power, responds, capped, is_replanned
            )
        sensitivity.finish_chunk(memory, workspace, chunk)
    sensitivity.add_up_chunks(workspace)


class HandBuiltWorkspace:
    """The lists of sums and of weights are views, under the workspace's own names.

    So are the slot's `status`, `matrices` and `figures`, which start as all ones.
    """

    def __init__(self, rows, antennas, shares):
        self.rows, self.antennas = rows, antennas
        self.max_power_watts = np.full(rows, math.inf)
        self.status = np.ones(rows, np.uint8)
        self.matrices = np.ones((rows, antennas or 1, antennas or 1), complex)
        self.figures = np.ones((slot.FIGURE_COUNT, rows))
        self._policy = np.frombuffer(slot.Policy().packed(), np.uint8)
        self._record = self._slot_record()
        size, chunks, _ = _layout((self._record.ctypes.data, 0, antennas, int(shares)))
        self._memory = _aligned(size)
        self._place = (self._record.ctypes.data, self._memory.ctypes.data, antennas, int(shares))

        blocks = math.ceil(rows / WIDTH)
        demands, loads, misses, order, chunk_sums, *lists = _layout(self._place)[2]
        self._demands = self._view(demands, (blocks, len(Demand._fields), WIDTH))
        self.loads = self._view(loads, (antennas + 1, blocks * WIDTH))[:, :rows]
        self.misses = self._view(misses, (rows,))
        self._order = self._view(order, (rows,), np.int32)
        self.chunk_sums = self._view(chunk_sums, (chunks, sensitivity_length(antennas)))
        for name, address in zip(_LISTS_OF_SUMS + _FOR_EACH_ANTENNA, lists, strict=True):
            setattr(self, name, self._view(address, (antennas + 2 * (name in _LISTS_OF_SUMS),)))

    def _slot_record(self):
        record = np.zeros(1, slot.RECORD)
        record["rows"] = record["stride"] = self.rows
        values, addresses, sizes = (record[name][0] for name in ("values", "addresses", "sizes"))
        values[:] = DEFAULTS
        values[slot.ANTENNAS] = self.matrices.shape[-1]
        values[[slot.FORMAT, slot.MATRIX_FORMAT]] = fields.CF64
        arrays = {
            slot.MAX_POWER: self.max_power_watts,
            slot.STATUS: self.status,
            slot.MATRICES: self.matrices,
            slot.FIGURES: self.figures,
            slot.POLICY_BUFFER: self._policy,
        }
        for index, array in arrays.items():
            addresses[index], sizes[index] = array.ctypes.data, array.nbytes
        return record

    def _view(self, address, shape, dtype=float):
        return np.ndarray(shape, dtype, self._memory, address - self._memory.ctypes.data)

    @property
    def demand(self):
        """A copy, with one number for each row in each field."""
        return Demand(
            *(field.ravel()[: self.rows].copy() for field in self._demands.swapaxes(0, 1))
        )

    @demand.setter
    def demand(self, demand):
        self._demands[:] = _in_blocks(*demand)

    def sum_at_cap(self, cap):
        _sum_at_cap(self._place, float(cap))
        return self.sent.copy()

    def highest_cap(self, guess):
        return _highest_cap(self._place, float(guess))

    def sort_rows(self, lowest_class):
        return self._order[: _sort_rows(self._place, lowest_class)].tolist()

    def admit_in_order(self, count, cap, action):
        return _admit_in_order(self._place, count, float(cap), action)

    def first_step(self):
        return _first_step(self._place)

    def step_weights(self, last):
        """After a pass in which every row could have all that it claims."""
        assessment = Assessment(
            cap=math.inf,
            merit=0.0,
            wanted_cap=math.inf,
            demand_watts=float(self.wanted[-1]),
            all_fit=False,
            may_all_fit=False,
            is_settled=False,
        )
        return _step_weights(self._place, assessment, last)

    def sum_sensitivities(self, beams, geometry, alpha, power, responds, capped, is_replanned):
        """`beams` is (rows, antennas, 2). It is stored with other lengths and another phase."""
        rng = np.random.default_rng(0)
        lengths = rng.uniform(0.5, 2, (2, self.rows))
        phase = np.exp(2j * np.pi * rng.random(self.rows))
        stored = beams.T * np.array([lengths[0], lengths[1] * phase])[:, None]
        inputs = (
            _in_blocks(*np.stack([stored.real, stored.imag], axis=2).reshape(-1, self.rows)),
            _in_blocks(*geometry),
            _in_blocks(*alpha.reshape(-1, 4).T),
            _in_blocks(phase.real, phase.imag, *(1 / lengths), power, responds, capped),
        )
        room = _aligned(2**17)
        addresses = (each.ctypes.data for each in (room, *inputs))
        _sum_sensitivities(self._place, *addresses, is_replanned)
        return sensitivity.Sensitivities(
            *np.split(self.chunk_sums[0].copy(), self.antennas * np.arange(1, 4))
        )
