"""The C header against a real daemon, on this CPU and on an emulated arm64."""

import re
import subprocess

import numpy as np
import pytest
from numba import njit

import relayd
from relayd import Status
from relayd.lane import exchange, layout, loop
from relayd.model import fields
from relayd.model.fields import ENTRIES, FIELDS
from relayd.server.process.spawn import spawn_daemon
from tests.support.commands import run_relayd
from tests.support.daemon import PATIENCE, metric_changes
from tests.support.needs import ROOT, need_tool

EXAMPLE = ROOT / "examples" / "lane" / "controller.c"
STRICT = ("-O2", "-Wall", "-Wextra", "-Werror", f"-I{ROOT}/include")


def build(tmp_path, source, compiler="cc", *flags):
    if isinstance(source, str):
        (tmp_path / "main.c").write_text('#include <stdio.h>\n#include "relayd_lane.h"\n' + source)
        source = tmp_path / "main.c"
    program = tmp_path / "program"
    subprocess.run([need_tool(compiler), *STRICT, *flags, source, "-lm", "-o", program], check=True)
    return program


def offer(daemon, rows=50):
    return run_relayd("lane", "--daemon", daemon.address, "--max-rows", rows).out.strip()


def output(*command):
    return subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE, check=True
    ).stdout


@pytest.mark.usefixtures("client")
def test_the_example(tmp_path, lane_daemon):
    assert re.fullmatch(
        r"1000 slots, 4\d{4} rows served, 0 wrong\n",
        output(build(tmp_path, EXAMPLE), offer(lane_daemon)),
    )


@pytest.mark.usefixtures("client")
def test_the_example_on_arm64(tmp_path, lane_daemon):
    emulator = need_tool("qemu-aarch64-static")
    program = build(tmp_path, EXAMPLE, "aarch64-linux-gnu-gcc", "-static")
    assert output(emulator, program, offer(lane_daemon, rows=10)).endswith(" 0 wrong\n")


def test_the_compiled_ends_order_their_atomics():
    """x86-64 would forgive a missing order, so it is read from the portable form of the code."""
    wanted = {"load acquire", "store release", "store seq_cst", "load seq_cst"}
    for compiled in (loop._compiled_serve, exchange.exchange):
        (signature,) = compiled.signatures
        code = njit(signature)(compiled.py_func).inspect_llvm(signature)
        found = re.findall(r"(load|store) atomic i32.* (\w+), align 4", code)
        assert {" ".join(pair) for pair in found} == wanted


def c_name(name):
    """terminal1.noise_watts is RELAYD_NOISE1_WATTS."""
    return "RELAYD_" + re.sub(r"terminal(.)\.(.*?)(_watts|_db|)$", r"\2\1\3", name).upper()


def test_the_header_follows_the_table_of_fields(tmp_path):
    words = {"request": layout.REQUEST, "slot.rows": layout.ROWS, "slot.flags": layout.FLAGS}
    words |= {"slot.per_row": layout.PER_ROW, "response": layout.RESPONSE}
    words |= {"refusal": layout.REFUSAL, "asleep": layout.ASLEEP, "revision": 88, "extras": 520}
    words |= {"client_asleep": layout.CLIENT_ASLEEP, "client_cpu": layout.CLIENT_CPU}
    words |= {"daemon_cpu": layout.DAEMON_CPU}
    facts = {f"RELAYD_{status.name}": status.value for status in Status}
    facts["sizeof(relayd_lane_control)"] = layout.BUFFERS_START
    facts["RELAYD_RELAY_NOISE_COVARIANCE"] = fields.field_named(
        "relay_noise_covariance"
    ).lane.column
    for entry in ENTRIES:
        place = entry.lane
        prefix = "HAS_" if entry.kind <= fields.SLOT_VALUE else ""
        flag = f"RELAYD_FLAG_{prefix}{c_name(entry.name)[7:]}".removesuffix("_METHOD")
        if place.buffer in ("row_values", "figures"):
            facts[c_name(entry.name)] = place.column
        if place.word:
            member = f"values[{place.column}]" if place.buffer else entry.name
            part = "slot." if place.word < 272 else ""
            words[part + {"format": "channel_format"}.get(member, member)] = place.word
        if place.flag:
            facts[flag] = place.flag
        if place.extra >= 0:
            facts[f"RELAYD_EXTRA_{c_name(entry.name)[7:]}_"] = place.extra
        for choice in getattr(entry, "choices", {}).values():
            if choice.flag:
                facts[f"{flag}_{choice.label}"] = choice.flag
            elif place.word:
                prefix = "" if "format" in entry.name else f"{entry.name.upper()}_"
                facts[f"RELAYD_{prefix}{choice.label}"] = choice.number
    facts |= {f"offsetof(relayd_lane_control, {name})": at for name, at in words.items()}
    checks = "".join(f'static_assert({name} == {value}, "");\n' for name, value in facts.items())
    build(tmp_path, f"#include <stddef.h>\n{checks}int main() {{}}\n", "c++", "-xc++", "-std=c++11")


def test_the_header_explains_each_refusal_by_the_table(tmp_path):
    ranged = [field for field in FIELDS if field.range and field.kind < fields.INTEGER]
    calls = "".join(f"puts(relayd_lane_strerror({field.lane.refusal}));" for field in ranged)
    lines = output(build(tmp_path, f"int main(void) {{{calls}}}")).splitlines()
    for field, line in zip(ranged, lines, strict=True):
        assert line.upper().removeprefix("RELAYD_").startswith(c_name(field.name)[7:])
        assert line.endswith(f" must be {field.range.rule}")


FORKING_CLIENT = """
#include <sys/wait.h>
int main(int argc, char **argv) {
    relayd_lane lane;
    if (relayd_lane_open(&lane, argv[argc - 1])) return 1;
    lane.slot->rows = lane.slot->antennas = 1;
    for (int i = 0; i < RELAYD_VALUE_COUNT; i++) lane.slot->values[i] = 1;
    const int is_child = fork() == 0;
    if (is_child) lane.slot->rows = 0;
    else wait(NULL);
    puts(relayd_lane_strerror(relayd_lane_submit(&lane)));
    puts(relayd_lane_strerror(relayd_lane_wait(&lane, 60)));
    relayd_lane_close(&lane);
}
"""


@pytest.mark.usefixtures("client")
def test_a_forked_child_is_refused_and_cannot_spoil_its_parents_slot(tmp_path, lane_daemon):
    lines = output(build(tmp_path, FORKING_CLIENT), offer(lane_daemon)).splitlines()
    refused = "the lane belongs to the parent; after a fork, open a new one"
    assert lines == [refused, refused, "no error", "no error"]


CARELESS_CLIENT = """
int main(int argc, char **argv) {
    relayd_lane lane;
    puts(relayd_lane_strerror(relayd_lane_open(&lane, "absent")));
    if (relayd_lane_open(&lane, argv[argc - 1])) return 1;
    for (int step = 0; step < 3; step++) {
        relayd_lane_submit(&lane);
        puts(relayd_lane_strerror(relayd_lane_wait(&lane, 60)));
        lane.slot->rows = lane.slot->antennas = 1;
        fflush(stdout);
        if (step == 1) getchar();
    }
    return relayd_lane_submit(&lane) != -EBUSY;
}
"""


def test_errors_name_their_cause(tmp_path, directory):
    program = build(tmp_path, CARELESS_CLIENT, "cc", "-std=c99", "-D_GNU_SOURCE")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        spawn_daemon("--lane-directory", directory) as daemon,
        subprocess.Popen([program, offer(daemon)], **pipes) as process,
    ):
        lines = [process.stdout.readline() for _ in range(3)]
        daemon.process.kill()
        daemon.process.wait()
        lines.append(process.communicate("\n", PATIENCE)[0])
    assert [line.strip() for line in lines] == [
        "No such file or directory",
        "rows must be from 1 to the lane's max_rows",
        "RELAYD_TX_POWER1_WATTS must be finite and not negative",
        "the daemon has closed the lane",
    ]
    assert process.returncode == 0


REAL_RADIO = """
int main(int argc, char **argv) {
    static const float h[4][4] = {{2, 0, 0, 1}, {1, 1, -2, 0}, {0, 2, 1, 0}, {1, 0, 1, 3}};
    static const double covariance[8] = {2, 0, 0, 1, 0, -1, 3, 0}, limits[2] = {0.5, 9};
    relayd_lane lane;
    if (relayd_lane_open(&lane, argv[argc - 1])) return 1;
    lane.slot->rows = 1;
    lane.slot->antennas = 2;
    for (int i = 0; i < 10; i += 5) {
        lane.slot->values[RELAYD_TX_POWER1_WATTS + i] = 10;
        lane.slot->values[RELAYD_NOISE1_WATTS + i] = 3;
        lane.slot->values[RELAYD_SINR_TARGET1_DB + i] = 3;
    }
    memcpy(lane.channel1, h[0], sizeof h[0]);
    memcpy(lane.channel2, h[1], sizeof h[0]);
    memcpy(lane.downlink1, h[2], sizeof h[0]);
    memcpy(lane.downlink2, h[3], sizeof h[0]);
    memcpy(lane.relay_noise_covariance, covariance, sizeof covariance);
    memcpy(lane.max_antenna_power_watts, limits, sizeof limits);
    lane.slot->flags = RELAYD_FLAG_HAS_DOWNLINK1 | RELAYD_FLAG_HAS_DOWNLINK2 |
        RELAYD_FLAG_HAS_RELAY_NOISE_COVARIANCE | RELAYD_FLAG_HAS_MAX_ANTENNA_POWER_WATTS |
        RELAYD_FLAG_SLOT_POLICY_SHARE;
    for (int slot = 0; slot < 3; slot++) {
        if (slot == 2) lane.slot->flags &= ~RELAYD_FLAG_HAS_MAX_ANTENNA_POWER_WATTS;
        relayd_lane_submit(&lane);
        const int error = relayd_lane_wait(&lane, 60);
        if (error) return puts(relayd_lane_strerror(error)) < 0;
        printf("%.17g %.17g\\n", lane.figures[RELAYD_POWER_WATTS][0], lane.antenna_power_watts[0]);
    }
    relayd_lane_close(&lane);
}
"""


@pytest.mark.usefixtures("client")
def test_a_real_radio_and_its_latency(tmp_path, lane_daemon):
    with metric_changes(lane_daemon) as rose:
        lines = np.loadtxt(output(build(tmp_path, REAL_RADIO), offer(lane_daemon)).splitlines())
    h = np.array([[2, 1j], [1 + 1j, -2], [2j, 1], [1, 1 + 3j]], np.complex64)
    terminals = [relayd.Terminal(h[i], 10, 3, 3, downlink=h[2 + i]) for i in (0, 1)]
    noise = {"relay_noise_covariance": [[2, 1j], [-1j, 3]], "slot_policy": "share"}
    free = relayd.solve(*terminals, **noise)
    limited = relayd.solve(*terminals, **noise, max_antenna_power_watts=[0.5, 9])
    assert limited.power_watts != free.power_watts
    expected = [limited.power_watts, limited.antenna_power_watts[0]]
    np.testing.assert_array_equal(lines, [expected, expected, [free.power_watts, np.nan]])
    assert rose["relayd_controller_latency_seconds_count"] == 2
