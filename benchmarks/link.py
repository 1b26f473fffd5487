"""Block errors of LDPC-coded 16-QAM through relayd's matrices, over 3GPP CDL-C, with Sionna.

Each drop is one slot of 288 subcarriers and two symbols, which carries one block each way.
Terminals measure their own gains and noise, and cancel their own echo.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np
import sionna.phy
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

import relayd
from benchmarks.report import figure, heading
from relayd.study.channels import rayleigh
from tests.support.physics import antenna_watts, sinrs_db

DROPS, TONES, SYMBOLS, ANTENNAS = 300, 288, 2, 4
BITS, CODED_BITS, MESSAGE_BITS = 4, 2304, 1480
TX_WATTS, RELAY_NOISE_WATTS, CARRIER_HERTZ = 10.0, 0.1, 3.5e9
TARGETS_DB, CSI_ERROR, BUDGET = (8, 9, 10, 11, 12, 13), 0.15, 0.8
# Each antenna's limit, over an even share of the slot's need, and the targets at which it is swept.
LIMITS_DB = (-2, -1.5, -1, -0.5, 0, 0.5, 1)
SWEPT_TARGETS_DB = (9, 10, 11, 12)
ANTENNA_LABELS = ("amplifiers back off", "antenna limit, share")
WHITE = RELAY_NOISE_WATTS * np.eye(ANTENNAS, dtype=complex)
rng = np.random.default_rng(0)
encoder = LDPC5GEncoder(MESSAGE_BITS, CODED_BITS, num_bits_per_symbol=BITS)
decoder, mapper, demapper = (
    LDPC5GDecoder(encoder),
    Mapper("qam", BITS),
    Demapper("app", "qam", BITS),
)


def draw_channels() -> np.ndarray:
    """(drops, tones, antennas) with unit mean gain, each at a bearing within 60 degrees."""
    terminal, relay = (
        AntennaArray(1, n, "single", "V", "omni", CARRIER_HERTZ) for n in (1, ANTENNAS)
    )
    drops = []
    for bearing in rng.uniform(-np.pi / 3, np.pi / 3, DROPS // 10):
        facing = torch.tensor([bearing, 0.0, 0.0], dtype=torch.float32)
        model = CDL("C", 300e-9, CARRIER_HERTZ, terminal, relay, "uplink", bs_orientation=facing)
        response = cir_to_ofdm_channel(subcarrier_frequencies(TONES, 30e3), *model(10, 1, 1.0))
        drops.append(response.numpy().reshape(10, ANTENNAS, TONES).swapaxes(1, 2))
    channels = np.concatenate(drops).astype(complex)
    return channels / np.sqrt(np.mean(np.abs(channels) ** 2))


def block_errors(matrices, h, g=None, covariance=WHITE, believed=None, rng=rng) -> int:
    """Of 2 x DROPS. Terminals use the `believed` gains, [.., i, k], if they do not measure them."""
    message = torch.tensor(rng.integers(0, 2, (2 * DROPS, MESSAGE_BITS)), dtype=torch.float32)
    sent = np.sqrt(TX_WATTS) * mapper(encoder(message)).numpy().reshape(2, DROPS, TONES, SYMBOLS)
    noise = np.linalg.cholesky(covariance) @ rayleigh(rng, DROPS, TONES, ANTENNAS, SYMBOLS)
    heard = np.einsum("tdni,dnij->tdnj", h if g is None else g, matrices)
    received = np.einsum("tdnj,dnjs->tdns", heard, np.einsum("tdni,tdns->dnis", h, sent) + noise)
    received += rayleigh(rng, *sent.shape)
    gains = (
        np.einsum("tdnj,kdnj->tkdn", heard, h)
        if believed is None
        else believed.transpose(2, 3, 0, 1)
    )
    echo, link = (
        gains[[0, 1], [0, 1], ..., None],
        gains[[0, 1], [1, 0], ..., None] * np.sqrt(TX_WATTS),
    )
    link = np.where(link == 0, 1e-6, link)
    variance = 1 + (heard[..., None, :] @ covariance @ heard.conj()[..., None]).real[..., 0]
    equalised = ((received - echo * sent) / link).reshape(2 * DROPS, -1)
    variance = np.broadcast_to(variance / np.abs(link) ** 2, sent.shape).reshape(2 * DROPS, -1)
    ratios = demapper(
        torch.tensor(equalised, dtype=torch.complex64), torch.tensor(variance, dtype=torch.float32)
    )
    return int((decoder(ratios) != message.roll(DROPS, 0)).any(dim=1).sum())


def design(h, target_db, csi_error=0.0, g=(None, None), **options) -> relayd.Solution:
    terminals = (
        relayd.Terminal(h[i], TX_WATTS, 1.0, target_db, csi_error, downlink=g[i]) for i in (0, 1)
    )
    noise = None if "relay_noise_covariance" in options else RELAY_NOISE_WATTS
    return relayd.solve(*terminals, noise, **options)


def each_slot(h, target_db, name, limits, policy) -> np.ndarray:
    """The matrices of every drop, each under its own limit."""
    slots = (
        design(h[:, d], target_db, slot_policy=policy, **{name: limits[d]}) for d in range(DROPS)
    )
    return np.array([slot.matrix for slot in slots])


def under_antenna_limit(h, target_db, limit_db) -> tuple[np.ndarray, np.ndarray]:
    """The matrices with only the hot amplifiers turned down, and those of `share`."""
    free = design(h, target_db).matrix
    terminals = [relayd.Terminal(each, TX_WATTS, 1, 0) for each in h]
    loads = antenna_watts(free, *terminals, RELAY_NOISE_WATTS).sum(axis=1).astype(float)
    limits = 10 ** (limit_db / 10) * loads.mean(axis=1)
    backed_off = free * np.sqrt(np.minimum(limits[:, None] / loads, 1))[:, None, :, None]
    return backed_off, each_slot(h, target_db, "max_antenna_power_watts", limits, "share")


def features(h: np.ndarray) -> dict[str, tuple[str, str, Callable[[float], tuple[int, int]]]]:
    """For each: what is done without it and with it, and both counts of errors at a target."""
    chains = 10 ** (rng.normal(0, 1, (DROPS, 1, ANTENNAS)) / 20)
    g = h * chains * np.exp(2j * np.pi * rng.random(chains.shape))
    interferer = draw_channels()[..., None]
    covariance = WHITE + 10 * RELAY_NOISE_WATTS * interferer @ interferer.conj().mT
    errors = rayleigh(rng, *h.shape)
    estimate = h + CSI_ERROR * errors / np.linalg.norm(errors, axis=-1, keepdims=True)

    def downlink(target):
        return tuple(
            block_errors(design(h, target, g=own).matrix, h, g) for own in ((None, None), g)
        )

    def interference(target):
        both = design(h, target), design(h, target, relay_noise_covariance=covariance)
        return tuple(block_errors(each.matrix, h, covariance=covariance) for each in both)

    def antennas(target):
        return tuple(block_errors(each, h) for each in under_antenna_limit(h, target, 0.5))

    def budget(target):
        limits = BUDGET * design(h, target).power_watts.sum(axis=1)
        both = (each_slot(h, target, "max_slot_power_watts", limits, p) for p in ("mute", "share"))
        return tuple(block_errors(each, h) for each in both)

    def signs(target):
        both = (
            design(estimate, target, CSI_ERROR, robust_method=m) for m in ("optimize", "free_sign")
        )
        return tuple(block_errors(each.matrix, h) for each in both)

    return {
        "Uncalibrated transmit chains": ("no downlink", "downlink", downlink),
        "An interferer at 10 dB": ("relay_noise_watts", "covariance", interference),
        "Antennas: 0.5 dB over an even share": (*ANTENNA_LABELS, antennas),
        f"{BUDGET:.0%} of the slot's need": ("mute", "share", budget),
        f"Channel errors of {CSI_ERROR}": ("optimize", "free_sign", signs),
    }


def advice(h: np.ndarray) -> None:
    heading("For 10 dB: block errors, rows under the target, and median power over the ideal")
    exact = np.median(design(h, 10).power_watts)

    def row(name, solution, repeats=1, believed=False):
        matrix, gains = (
            np.repeat(each, repeats, axis=1) for each in (solution.matrix, solution.gains)
        )
        watts = np.where(solution.status == relayd.Status.OK, solution.power_watts, np.inf)
        cost = 10 * np.log10(np.median(watts) / exact)
        terminals = [relayd.Terminal(each, TX_WATTS, 1, 0) for each in h]
        short = sinrs_db(matrix, *terminals, RELAY_NOISE_WATTS).min(axis=0) < 10
        errors = block_errors(matrix, h, believed=gains if believed else None)
        figure(name, f"{errors:<6}{short.mean():<8.1%}{cost:+.1f} dB")

    errors = 0.1 * rayleigh(rng, *h.shape)
    bound = np.percentile(np.linalg.norm(errors, axis=-1), 99)
    choices = {"nothing": (10, 0), "a target of 12 dB": (12, 0), "csi_error": (10, bound)}
    for name, choice in choices.items():
        solution = design(h + errors, *choice, ignore_echo=True, return_gains=True)
        row(f"Gaussian error at 20 dB: {name}", solution)
    for size in (12, 48):
        groups = h.reshape(2, DROPS, -1, size, ANTENNAS)
        mean = design(groups.mean(axis=3), 10, return_gains=True)
        row(f"A matrix for {size}: mean channel", mean, size)
        row(
            f"A matrix for {size}: centre",
            design(groups[..., size // 2, :], 10, return_gains=True),
            size,
        )
        row(f"A matrix for {size}: mean channel, returned gains", mean, size, believed=True)


def compare(axes: Axes, title: str, labels: Sequence[str], points: Sequence[float], counts) -> None:
    """Print and plot `counts`, which has a pair of block errors for each of `points`."""
    for label, errors, style in zip(labels, np.transpose(counts), ("s--", "o-"), strict=True):
        figure(f"{title}: {label}", "".join(f"{n:<6}" for n in errors))
        axes.plot(points, errors, style, label=label, clip_on=False)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set(title=title, ylim=(0, 1000))
    axes.grid(alpha=0.3)
    # Under the axes, where no curve can be.
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))


def sweep_targets(h: np.ndarray, picture: SubFigure) -> None:
    heading(f"Block errors of {2 * DROPS}, at targets of {TARGETS_DB} dB")
    cases = features(h)
    panels = picture.subplots(1, len(cases), sharey=True)
    for axes, (title, (*labels, count)) in zip(panels, cases.items(), strict=True):
        compare(axes, title, labels, TARGETS_DB, [count(target) for target in TARGETS_DB])
        axes.set_xlabel("SINR target (dB)")
    panels[0].set_ylabel(f"block errors of {2 * DROPS}")


def sweep_antenna_limit(h: np.ndarray, picture: SubFigure) -> None:
    """Every point has the same messages and noise, so that only the matrices differ."""
    heading(f"Block errors of {2 * DROPS}, at antenna limits of {LIMITS_DB} dB over an even share")
    panels = picture.subplots(1, len(SWEPT_TARGETS_DB), sharey=True)
    for axes, target in zip(panels, SWEPT_TARGETS_DB, strict=True):
        pairs = (under_antenna_limit(h, target, limit) for limit in LIMITS_DB)
        counts = [
            [block_errors(each, h, rng=np.random.default_rng(1)) for each in pair] for pair in pairs
        ]
        compare(axes, f"A target of {target} dB", ANTENNA_LABELS, LIMITS_DB, counts)
        axes.set_xlabel("antenna limit over an even share (dB)")
    panels[0].set_ylabel(f"block errors of {2 * DROPS}")


def main(plot: str | None = None) -> None:
    sionna.phy.config.seed = 0
    torch.set_num_threads(1)
    h = np.array([draw_channels(), draw_channels()])
    picture = Figure(figsize=(15, 8.4), layout="constrained")
    above, below = picture.subfigures(2)
    sweep_targets(h, above)
    advice(h)
    sweep_antenna_limit(h, below)
    if plot:
        picture.savefig(plot, dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main(*sys.argv[1:])
