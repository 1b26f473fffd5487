"""Slots through shared memory, for a client on the daemon's host."""

import math
import os
import socket
import struct
import threading
import time
from contextlib import suppress
from typing import Any, Self, Unpack

import numpy as np
from grpc import StatusCode
from numpy.typing import ArrayLike

from relayd.client.errors import check_owner, check_timeout, check_understood, failure
from relayd.client.latencies import Latencies
from relayd.client.messages import empty_solution
from relayd.lane.exchange import GONE, LATE, exchange
from relayd.lane.header import REFUSALS, pack_header
from relayd.lane.layout import BUFFERS_START, ROWS, read_layout
from relayd.lane.region import free_pages, map_region
from relayd.model import Solution, Terminal
from relayd.model.arguments import Options, make_slot
from relayd.model.fields import ENTRIES, FIELDS, NO_LIMIT
from relayd.model.slot import (
    ANTENNA_POWER,
    BAD_VALUE,
    IS_TIME_LIMITED,
    MAX_ANTENNA_POWER,
    NO_MEMORY,
    TIME_LIMIT,
    Answer,
    Slot,
    empty_answer,
    refusal_message,
    to_solution,
)

# Compiled code cannot see Ctrl-C, so a long wait comes back to Python this often.
_WAIT_SECONDS = 0.1
_unpack_double = struct.Struct("<d").unpack_from


class Lane:
    """A shared-memory lane, from `Client.lane()`. It takes one slot at a time.

    A refused or late slot raises and leaves the lane usable. Once the daemon has gone, every call
    raises DaemonError: open a new lane. It serves only the process that opened it.
    """

    def __init__(self, socket_path: str, address: str, timeout_seconds: float) -> None:
        self._address = address
        self._timeout_seconds = timeout_seconds
        self._lock = threading.Lock()
        # Whether the daemon has a slot that it has not answered, and whether it has gone.
        self._pending = False
        self._is_lost = False
        self._owner = os.getpid()
        self._connection = socket.socket(socket.AF_UNIX)
        self._latencies = Latencies()
        try:
            self._connection.settimeout(timeout_seconds)
            self._connection.connect(socket_path)
            descriptors = socket.recv_fds(self._connection, 1, 1, socket.MSG_CMSG_CLOEXEC)[1]
            if not descriptors:
                raise OSError("the daemon could not set it up; its log has the cause")
            try:
                self._memory, self._start = map_region(descriptors[0])
            finally:
                os.close(descriptors[0])
            self._layout = lane = read_layout(self._memory[:BUFFERS_START])
        except OSError as error:
            self._connection.close()
            details = f"cannot take the lane at {socket_path}, which must be on this host: {error}"
            raise failure(address, StatusCode.UNAVAILABLE, details) from None
        self._offsets = [lane.offset(entry.lane) for entry in ENTRIES]

    def solve(
        self,
        terminal1: Terminal,
        terminal2: Terminal,
        relay_noise_watts: ArrayLike | None = None,
        *,
        timeout_seconds: float | None = None,
        **options: Unpack[Options],
    ) -> Solution:
        """Send one slot and wait for its solution. The arguments are those of `Client.solve`."""
        check_owner("lane", self._owner)
        seconds = self._timeout_seconds
        started = time.monotonic()
        if timeout_seconds is not None:
            seconds = check_timeout(timeout_seconds)
        slot, shape = make_slot(terminal1, terminal2, relay_noise_watts, **options)
        with self._lock:
            if not slot.rows:
                return empty_solution(slot, shape)
            self._latencies.report_in(slot)
            try:
                self._round_trip(slot, seconds)
                return to_solution(self._read(slot), shape)
            finally:
                self._latencies.add(time.monotonic() - started)

    def close(self) -> None:
        if os.getpid() != self._owner:
            self._connection.close()
            return
        with self._lock:
            if self._connection.fileno() >= 0:
                # A forked child's copy of the socket must not keep the lane open.
                with suppress(OSError):
                    self._connection.shutdown(socket.SHUT_RDWR)
                self._connection.close()
                # The daemon frees them too, but it may have gone. During a slot they are its own.
                if not self._pending or self._is_lost:
                    free_pages(self._memory)
                self._memory.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _round_trip(self, slot: Slot, seconds: float) -> None:
        """Leave the slot's answer in the shared memory."""
        lane = self._layout
        memory = self._memory
        deadline = time.monotonic() + seconds
        if memory.closed:
            raise ValueError("the lane is closed")
        if slot.rows > lane.max_rows or slot.antennas > lane.max_antennas:
            raise ValueError(
                f"the slot has {slot.rows} rows of {slot.antennas} antennas, but the lane was "
                f"opened for max_rows={lane.max_rows} and max_antennas={lane.max_antennas}"
            )
        check_understood(self._address, slot, lane.revision)
        if self._pending:
            # The buffers are the daemon's until it has answered the slot that was given up.
            self._wait(deadline, submit=False)
        self._write(ROWS, pack_header(slot))
        arrays = slot.arrays
        if slot.values[MAX_ANTENNA_POWER] != NO_LIMIT and MAX_ANTENNA_POWER not in arrays:
            limits = np.full(slot.antennas, slot.values[MAX_ANTENNA_POWER], np.float64)
            arrays = arrays | {MAX_ANTENNA_POWER: limits}
        for index, array in arrays.items():
            if not self._offsets[index]:
                details = f"the open lanes left this one no room for {FIELDS[index].name}"
                raise failure(self._address, StatusCode.RESOURCE_EXHAUSTED, details)
            self._write(self._offsets[index], array)
        if refusal := self._wait(deadline, submit=True):
            if refusal == NO_MEMORY:
                raise failure(self._address, StatusCode.RESOURCE_EXHAUSTED, "out of memory")
            fields_at_fault = np.flatnonzero(refusal == REFUSALS)
            raise ValueError(
                refusal_message(
                    BAD_VALUE + fields_at_fault[0] if len(fields_at_fault) else refusal, slot
                )
            )

    def _write(self, offset: int, data: Any) -> None:
        self._memory.seek(offset)
        self._memory.write(data)

    def _wait(self, deadline: float, *, submit: bool) -> int:
        self._pending = True
        while True:
            seconds_left = deadline - time.monotonic()
            code = exchange(
                self._start, self._connection.fileno(), submit, min(seconds_left, _WAIT_SECONDS)
            )
            if code == GONE:
                self._is_lost = True
                raise failure(self._address, StatusCode.UNAVAILABLE, "the daemon closed the lane")
            if code != LATE:
                self._pending = False
                return int(code)
            if seconds_left <= _WAIT_SECONDS:
                details = "no answer within timeout_seconds"
                raise failure(self._address, StatusCode.DEADLINE_EXCEEDED, details)
            submit = False

    def _read(self, slot: Slot) -> Answer:
        sums = self._offsets[ANTENNA_POWER]
        if sums and not math.isnan(_unpack_double(self._memory, sums)[0]):
            slot = slot.with_limit(MAX_ANTENNA_POWER)
        if self._memory[self._offsets[IS_TIME_LIMITED]]:
            slot = slot.with_limit(TIME_LIMIT)
        answer = empty_answer(slot)
        for index, _ in slot.outputs():
            array = answer[index]
            array[...] = np.ndarray(array.shape, array.dtype, self._memory, self._offsets[index])
        return answer
