"""Ask a daemon with 256 MiB for more than that, and then for a carrier, which it must serve.

scripts/test-image runs this where only relayd's own dependencies exist.
Usage: python -m tests.deploy.overload ADDRESS
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import grpc

import relayd
from relayd.study.channels import fading_slots, family


def refusal(action):
    try:
        action()
    except relayd.DaemonError as error:
        if error.code is not grpc.StatusCode.RESOURCE_EXHAUSTED:
            raise
        return str(error)
    raise AssertionError("the daemon took on more than it has memory for")


def main(address):
    # gRPC refuses the first for its size. The second is within that, but its response is not.
    large = family("paper", 8150, antennas=16), next(fading_slots(8150, antennas=16))
    carrier = next(fading_slots(3276))
    with relayd.Client(address, timeout_seconds=120) as client, ThreadPoolExecutor(4) as pool:
        calls = [partial(client.solve, *slot) for slot in large for _ in range(4)]
        lanes = [partial(client.lane, max_rows=980, max_antennas=64)] * 4
        print(*dict.fromkeys(pool.map(refusal, calls + lanes)), sep="\n")
        with client.stream() as stream, client.lane(max_rows=3276, max_antennas=4) as lane:
            for caller in (client, stream, lane):
                assert (caller.solve(*carrier).status == relayd.Status.OK).mean() > 0.5


if __name__ == "__main__":
    main(sys.argv[1])
