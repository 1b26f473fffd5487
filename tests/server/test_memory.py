"""max_memory_bytes and max_response_bytes. scripts/test-image tries them under a real cgroup."""

import os
import re
import signal
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from grpc import StatusCode

import relayd
from relayd.server.config import cgroup
from relayd.server.config.memory_budget import (
    CODE_BYTES,
    MIN_MEMORY_BYTES,
    MemoryBudget,
    usable_memory,
)
from relayd.server.process.spawn import spawn_daemon
from relayd.server.rpc import service
from relayd.server.rpc.memory import MemoryGuard
from relayd.study.channels import fading_slots, family
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.limits import MAX_RESPONSE_BYTES, MIB
from relayd.wire.reading import sequence_of
from tests.deploy import overload
from tests.support.daemon import (
    PATIENCE,
    HeldStream,
    open_stub,
    refusal,
    slot_request,
    wait_for_metric,
    wait_until,
)
from tests.support.daemon_tls import SERVER_NAME, Authority, write_files
from tests.support.hosts import failure, on_a_socket, serve
from tests.support.needs import ROOT

V1 = "30 1 0:9 {top} {folder}/my\\040groups rw shared:3 - cgroup cgroup rw,cpu,memory\n"
V2 = "30 1 0:9 {top} {folder}/my\\040groups rw - cgroup2 cgroup2 rw\n"
NO_LIMIT_IN_V1 = 9223372036854771712
# A row of 16 antennas takes this much of a response.
ROW_BYTES = 2065
# On SIGUSR1, do as Linux does when a cgroup is full: drop the pages that can be read again.
DROP_CODE = r"""
import ctypes, mmap, re, signal
def drop(*_):
    clean = r"^(\w+)-(\w+) r-.p .* /.*\n(?:[A-Z].*\n)*?Anonymous: +(\d+)"
    for start, end, written in re.findall(clean, open("/proc/self/smaps").read(), re.M):
        if written == "0":
            span = ctypes.c_void_p(int(start, 16)), ctypes.c_size_t(int(end, 16) - int(start, 16))
            ctypes.CDLL(None).madvise(*span, mmap.MADV_DONTNEED)
    print("dropped the code", file=sys.stderr)
signal.signal(signal.SIGUSR1, drop)
"""
PRINT_STATUS = """
import atexit
atexit.register(lambda: print(open("/proc/self/status").read(), file=sys.stderr))
"""


def fake_process(folder, membership, mount, files, top="/"):
    """Lay out what Linux shows of a process's cgroups. Return the stand-in for /proc/self."""
    (folder / "cgroup").write_text(f"{membership}\n")
    (folder / "mountinfo").write_text(mount.format(top=top, folder=folder))
    for name, content in files.items():
        path = folder / "my groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    return folder


def in_cgroup(folder, limit):
    """Code that makes a process believe in this limit."""
    fake_process(folder, "0::/", V2, {"memory.max": limit})
    return (
        "import pathlib, relayd.server.config.cgroup as c\n"
        f"c.PROCESS_DIRECTORY = pathlib.Path({str(folder)!r})"
    )


@pytest.mark.parametrize(
    ("membership", "mount", "top", "files", "limit"),
    [
        ("0::/", V2, "/", {"memory.max": 300}, 300),
        ("0::/a/b", V2, "/", {"a/b/memory.max": "max", "a/memory.max": 300}, 300),
        ("0::/a", V2, "/", {"a/memory.max": 300, "a/memory.high": 200}, 200),
        ("0::/a", V2, "/", {"a/memory.max": "max", "b/memory.max": 300}, None),
        ("0::/../a", V2, "/", {"memory.max": 300}, None),
        ("4:cpu,memory:/a\n0::/", V1, "/", {"a/memory.limit_in_bytes": 300}, 300),
        ("4:cpu,memory:/pod/a", V1, "/pod/a", {"memory.limit_in_bytes": 300}, 300),
        ("4:cpu,memory:/", V1, "/", {"memory.stat": "rss 5\nhierarchical_memory_limit 300"}, 300),
        ("4:cpu,memory:/", V1, "/", {"memory.limit_in_bytes": NO_LIMIT_IN_V1}, None),
        ("", "", "/", {}, None),
    ],
    ids=[
        *("container", "slice above", "memory.high", "sibling", "outside the namespace"),
        *("v1", "v1 container", "v1 hidden ancestor", "v1 unlimited", "no cgroups"),
    ],
)
def test_the_cgroups_limit_is_found(tmp_path, monkeypatch, membership, mount, top, files, limit):
    process = fake_process(tmp_path, membership, mount, files, top)
    monkeypatch.setattr(cgroup, "PROCESS_DIRECTORY", process)
    assert cgroup.cgroup_memory_limit() == limit


@pytest.mark.parametrize(("allowed", "used"), [("max", 768), (1024 * MIB, 768), (300 * MIB, 300)])
def test_a_cgroup_lowers_the_setting_and_never_raises_it(tmp_path, monkeypatch, allowed, used):
    process = fake_process(tmp_path, "0::/", V2, {"memory.max": allowed})
    monkeypatch.setattr(cgroup, "PROCESS_DIRECTORY", process)
    assert usable_memory(768 * MIB) == used * MIB


@pytest.mark.parametrize("limit", [MIN_MEMORY_BYTES, 300 * MIB, 768 * MIB, 65536 * MIB])
def test_the_thresholds_keep_their_order_below_any_limit(limit):
    budget = MemoryBudget(limit)
    assert 0 < budget.trim_above < budget.refuse_above < budget.shed_above < limit
    assert budget.shed_above < budget.alone_above < limit - CODE_BYTES
    assert 0 < budget.lanes < budget.work
    assert budget.pending_calls > 0


def test_the_documented_table_is_the_budgets():
    page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    lines = re.search(r"\| with a limit of(.+\n)+", page)[0].splitlines()
    rows = [list(map(int, re.findall(r"\| (\d+) ", line))) for line in lines if "---" not in line]
    assert len(rows[0]) > 1
    for limit, *documented, calls, pending in zip(*rows, strict=True):
        budget = MemoryBudget(limit * MIB)
        response = min(budget.response, MAX_RESPONSE_BYTES)
        sizes = budget.refuse_above, budget.shed_above, budget.request, response
        assert documented == [size // MIB for size in (*sizes, budget.lanes, budget.lane_extras)]
        assert calls == budget.share_of(service.MAX_UNARY_CALLS)
        assert pending == budget.pending_calls


@pytest.fixture
def small(tmp_path):
    """A new daemon in 256 MiB."""
    flags = "--listen", f"unix:{tmp_path}/s", "--metrics-listen", "127.0.0.1:0"
    code = in_cgroup(tmp_path, 256 * MIB) + DROP_CODE
    with serve(tmp_path, *flags, "--lane-directory", tmp_path, code=code) as daemon:
        yield daemon


def resident(status):
    """The bytes of each kind, Anon, File and Shmem, from the text of a process's status."""
    return {kind: int(size) * 1024 for kind, size in re.findall(r"Rss(\w+):\s+(\d+)", status)}


def test_in_256_mib_it_refuses_what_does_not_fit_and_serves_a_carrier(small):
    assert small.scrape()["relayd_max_memory_bytes"] == 256 * MIB
    overload.main(small.address)
    wait_for_metric(small, "relayd_open_lanes", 0)


def test_the_largest_response_is_served_and_nobody_is_told_to_wait_in_vain(small):
    rows = MemoryBudget(256 * MIB).response // ROW_BYTES
    assert rows * ROW_BYTES > 13 * MIB
    largest = slot_request(rows, 16)
    with (
        open_stub(small.address) as stub,
        relayd.Client(small.address, timeout_seconds=PATIENCE) as client,
    ):
        code, details = refusal(stub.SolveSlot, slot_request(rows + 1, 16))
        assert code is StatusCode.RESOURCE_EXHAUSTED
        assert re.search(r"max_memory_bytes leaves room for \d+; send fewer rows", details)
        # This takes 13 MiB, about as much as a flood leaves behind in the heap.
        with client.lane(max_rows=100, max_antennas=64):
            assert len(stub.SolveSlot(largest).status) == rows
            with client.lane(max_rows=230, max_antennas=64):
                wait_until(
                    lambda: "close any lanes" in refusal(stub.SolveSlot, largest)[1],
                    "the last call has gone, and the lanes are named as the cause",
                )
        wait_for_metric(small, "relayd_open_lanes", 0)
        assert len(stub.SolveSlot(largest).status) == rows


def test_the_plans_of_many_rows_count_along_with_their_response(small):
    rows, options = 65_000, {"matrix_format": pb.SAMPLE_FORMAT_Q15}
    plain = slot_request(rows, 1, options=options)
    limited = slot_request(rows, 1, options=options, max_antenna_power_watts=[1e5])
    with (
        open_stub(small.address) as stub,
        relayd.Client(small.address, timeout_seconds=PATIENCE) as client,
    ):
        assert len(stub.SolveSlot(limited).status) == rows
        # The lanes leave room for the response, but not for 28 MiB of plans beside it.
        with client.lane(max_rows=100, max_antennas=64), client.lane(max_rows=230, max_antennas=64):
            wait_until(
                lambda: "close any lanes" in refusal(stub.SolveSlot, limited)[1],
                "the last call has gone, and the lanes are named as the cause",
            )
            assert len(stub.SolveSlot(plain).status) == rows


def test_the_largest_response_is_served_under_tls_too(tmp_path):
    authority = Authority("site")
    cert, key, ca = write_files(tmp_path / "tls", *authority.issue(), authority.pem)
    flags = "--max-memory-bytes=256MiB", "--tls-cert", cert, "--tls-key", key
    rows = MemoryBudget(256 * MIB).response // ROW_BYTES
    with (
        spawn_daemon(*flags) as daemon,
        relayd.Client(
            daemon.address, timeout_seconds=PATIENCE, tls_ca=ca, tls_server_name=SERVER_NAME
        ) as client,
    ):
        assert len(client.solve(*next(fading_slots(rows, antennas=16))).status) == rows


def test_dropped_code_makes_no_room_and_a_health_check_fits_beside_a_full_daemon(small):
    def sizes():
        return resident(Path(f"/proc/{small.process.pid}/status").read_text())

    def requests():
        return sum(n for name, n in small.scrape().items() if name.startswith("relayd_requests_"))

    loaded = sizes()["File"]
    small.process.send_signal(signal.SIGUSR1)
    small.wait_for_log("dropped the code", PATIENCE)
    assert sizes()["File"] < loaded / 2
    request = slot_request(3 * MIB // ROW_BYTES, 16)
    with ExitStack() as stack:
        client = stack.enter_context(relayd.Client(small.address, timeout_seconds=PATIENCE))
        stack.enter_context(client.lane(max_rows=100, max_antennas=64))
        # With a fixed window, a response that is not read stays in the daemon.
        stub = stack.enter_context(open_stub(small.address, ("grpc.http2.bdp_probe", 0)))
        for _ in range(20):
            before = requests()
            stack.enter_context(closing(HeldStream(stub.StreamSlots))).send(request)
            wait_until(lambda before=before: requests() > before, "the slot is handled")
            if "try again" in small.log():
                break
        full = sizes()
        status, text = failure(
            PRINT_STATUS, "health", "--daemon", small.address, "--timeout-seconds=60"
        )
    budget = MemoryBudget(256 * MIB)
    assert budget.trim_above < full["Anon"] + full["Shmem"] <= budget.refuse_above
    assert status == 0
    assert budget.alone_above + full["File"] + resident(text)["Anon"] < budget.limit


def test_where_no_page_is_reported_as_shared_the_code_is_still_left_out(monkeypatch):
    pages = 200 * MIB // os.sysconf("SC_PAGESIZE")
    monkeypatch.setattr(os, "pread", lambda *_: f"{9 * pages} {pages} 0 0 0 0 0\n".encode())
    guard = MemoryGuard(MemoryBudget(256 * MIB))
    with guard.holding_lane(MIB):
        assert guard.free() == 32 * MIB


def test_too_little_is_refused_with_a_least_that_works(tmp_path):
    flags = *on_a_socket(tmp_path), "--lane-directory", tmp_path
    status, text = failure(in_cgroup(tmp_path, 128 * MIB), "serve", *flags)
    (line,) = text.splitlines()
    assert status == 2
    least = re.search(r"allows 128 MiB of memory, and the daemon needs at least (\d+) MiB", line)[1]
    with (
        serve(tmp_path, *flags, code=in_cgroup(tmp_path, int(least) * MIB)) as daemon,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.lane(max_rows=3276, max_antennas=4) as lane,
    ):
        carrier = next(fading_slots(3276))
        for caller in (client, lane):
            assert (caller.solve(*carrier).matrix == relayd.solve(*carrier).matrix).all()


def test_a_python_that_is_larger_when_idle_is_told_its_own_least(tmp_path):
    flags = *on_a_socket(tmp_path), "--max-memory-bytes=256MiB"
    status, log = failure("ballast = b'x' * 100 * 2**20", "serve", *flags)
    assert status == 1
    assert "ready to serve" not in log
    idle, least = map(int, re.search(r"takes (\d+) MiB.*at least (\d+) MiB", log).groups())
    MemoryBudget(least * MIB).check_idle_size(idle * MIB)


@pytest.mark.parametrize("command", ["serve", "compile"])
def test_too_little_to_compile_is_one_line_that_says_what_to_do(tmp_path, command):
    flags = on_a_socket(tmp_path) if command == "serve" else ()
    cold = os.environ | {"RELAYD_CACHE_DIR": str(tmp_path / "cache")}
    status, log = failure(in_cgroup(tmp_path, 256 * MIB), command, *flags, env=cold)
    assert status == 1
    (line,) = (line for line in log.splitlines() if " info " not in line)
    assert re.search(r"compiling needs \d+ MiB.* allows 256 MiB: run `relayd compile`", line)


def test_a_compiler_that_is_killed_is_not_tried_again_in_the_daemon(tmp_path):
    killed = tmp_path / "python"
    killed.write_text("#!/bin/sh\nkill -KILL $$\n")
    killed.chmod(0o755)
    cold = os.environ | {"RELAYD_CACHE_DIR": str(tmp_path / "cache")}
    status, log = failure(f"sys.executable = '{killed}'", "serve", *on_a_socket(tmp_path), env=cold)
    assert status == 1
    (line,) = (line for line in log.splitlines() if " info " not in line)
    assert re.search(r"compiling needs \d+ MiB.*the compiler was killed", line)


def test_a_response_over_the_operators_cap_is_refused_and_the_stream_goes_on(tmp_path):
    with (
        serve(tmp_path, *on_a_socket(tmp_path), "--max-response-bytes=2MiB") as daemon,
        open_stub(daemon.address) as stub,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.stream() as stream,
    ):
        assert len(stub.SolveSlot(slot_request(1015, 16)).status) == 1015
        code, details = refusal(stub.SolveSlot, slot_request(1016, 16))
        assert code is StatusCode.INVALID_ARGUMENT
        assert "max_response_bytes is 2097152" in details
        with pytest.raises(ValueError, match="max_response_bytes"):
            stream.solve(*family("paper", 8150, antennas=16))
        assert len(stream.solve(*family("paper", 9)).status) == 9


@pytest.mark.parametrize(
    "tail",
    [b"", pb.SolveSlotRequest(sequence=2**64 - 1).SerializeToString(), b"\xfd\x07abcd"],
    ids=["plain", "a later sequence", "an unknown float"],
)
def test_a_large_requests_sequence_is_read_as_protobuf_reads_it(tail):
    request = slot_request(20000, sequence=300, max_slot_power_watts=5)
    data = request.SerializeToString() + tail
    assert len(data) > MIB
    assert sequence_of(data) == pb.SolveSlotRequest.FromString(data).sequence != 0
    assert sequence_of(data[: len(data) // 3]) == 0
