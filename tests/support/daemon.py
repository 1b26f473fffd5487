"""Talk to a daemon as a foreign controller would: from the proto alone, with no relayd.wire."""

import time
from collections import Counter
from contextlib import contextmanager
from queue import SimpleQueue

import grpc
import numpy as np
import pytest

from relayd.v1 import beamforming_pb2 as pb
from relayd.v1.beamforming_pb2_grpc import BeamformingServiceStub

PATIENCE = 60
SERVICE = "/relayd.v1.BeamformingService"
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
]


def open_channel(address, *options):
    return grpc.insecure_channel(address, [*_OPTIONS, *options])


@contextmanager
def open_stub(address, *options):
    with open_channel(address, *options) as channel:
        yield BeamformingServiceStub(channel)


def channels(rows, antennas=4, seed=0, dtype="<c8"):
    samples = np.random.default_rng(seed).normal(size=(2, rows, antennas, 2))
    return samples.view(complex)[..., 0].astype(dtype)


def slot_request(rows=3, antennas=4, dtype="<c8", **fields):
    """A valid request at 1000 W and 10 dB, with `fields` in place of its own."""
    values = {"tx_power_watts": [1000], "noise_watts": [1], "sinr_target_db": [10]}
    request = {"antennas": antennas, "relay_noise_watts": [1]}
    request["format"] = {"<c8": pb.SAMPLE_FORMAT_CF32, "<c16": pb.SAMPLE_FORMAT_CF64}[dtype]
    for name, h in zip(("terminal1", "terminal2"), channels(rows, antennas, 0, dtype), strict=True):
        request[name] = {"channel": h.tobytes()} | values | fields.pop(name, {})
    return pb.SolveSlotRequest(**request | fields)


def pair_request(h1=(1, 2j, -1, 0.5), h2=(1j, 1, 2, -1), **fields):
    """A valid request at 10 W and 10 dB, with `fields` in place of its own. None unsets a field."""
    values = {"tx_power_watts": 10, "noise_watts": 1, "sinr_target_db": 10}
    request = {"relay_noise_watts": 1}
    for name, h in (("terminal1", h1), ("terminal2", h2)):
        gains = [pb.Complex(re=z.real, im=z.imag) for z in map(complex, h)]
        request[name] = {"channel": gains} | values | fields.pop(name, {})
    return pb.SolveRequest(**request | fields)


def complex_array(entries):
    return np.array([complex(entry.re, entry.im) for entry in entries])


class HeldStream:
    """A call that stays open until it is closed, and sends and reads only when told to."""

    def __init__(self, method):
        self._requests = SimpleQueue()
        self.call = method(iter(self._requests.get, None))

    def send(self, request):
        self._requests.put(request)

    def exchange(self, request):
        self.send(request)
        return next(self.call)

    def close(self):
        self.call.cancel()
        self._requests.put(None)


def refusal(call, *arguments, **keywords):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **{"timeout": PATIENCE} | keywords)
    return caught.value.code(), caught.value.details()


@contextmanager
def metric_changes(daemon):
    """Yield a Counter that holds, after the block, how much each sample rose."""
    before, changes = daemon.scrape(), Counter()
    yield changes
    changes.update({name: value - before[name] for name, value in daemon.scrape().items()})


def requests_total(rpc, code):
    return f'relayd_requests_total{{code="{code}",rpc="{rpc}"}}'


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.02)


def wait_for_metric(daemon, name, value):
    wait_until(lambda: daemon.scrape()[name] == value, f"{name} is {value}")
