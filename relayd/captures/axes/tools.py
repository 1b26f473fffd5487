"""The orders in which well-known tools save their channels."""

from relayd.captures.axes.layout import AxisLayout
from relayd.captures.tree import Shape
from relayd.model.fields import MAX_ANTENNAS

# Wi-Fi's tone counts, the sizes of an FFT, and resource blocks of 12.
COMMON_TONES = {30, 52, 56, 114, 234, 242, 484, 996, *(2**n for n in range(6, 13))}
COMMON_TONES |= set(range(24, 3301, 12))
_SIONNA_AXES = 7
_SYMBOLS_IN_A_SLOT = 14
_INTEL_5300_TONES = 30
_INTEL_5300_ANTENNAS = 3
# The most receive chains or streams that a Wi-Fi card reports.
_WIFI_ANTENNAS = 8


def tool_layout(shape: Shape, from_matlab: bool, terminals: bool) -> AxisLayout | None:
    """The reading of a complex array whose shape is typical of a tool.

    `terminals` says that the array must hold both terminals.
    """
    if len(shape) == _SIONNA_AXES:
        roles = _sionna(shape, terminals)
    elif len(shape) == 3 + terminals:
        roles = _grid_or_packets((*shape, 1)[:4], from_matlab)[: len(shape)]
    else:
        return None
    if not roles:
        return None
    # An axis of length 1 needs no name.
    named = tuple(role if size > 1 else None for role, size in zip(roles, shape, strict=True))
    layout = AxisLayout(named, shape)
    fits = layout.antennas <= MAX_ANTENNAS and (not terminals or "terminals" in named)
    return layout if fits else None


def _sionna(shape: Shape, terminals: bool) -> list[str]:
    """Batch, receivers, their antennas, transmitters, their antennas, symbols, subcarriers."""
    receivers, receive_antennas, transmitters, transmit_antennas = range(1, 5)
    roles = ["frames"] * 5 + ["symbols", "subcarriers"]
    # One transmitter that serves several receivers, or has the only array, is the relay.
    is_downlink = shape[transmitters] == 1 and (
        shape[receivers] > 1 or shape[receive_antennas] == 1
    )
    roles[transmit_antennas if is_downlink else receive_antennas] = "antennas"
    if terminals and is_downlink:
        roles[receivers] = "terminals"
    elif terminals:
        roles[transmitters if shape[transmitters] > 1 else transmit_antennas] = "terminals"
    return roles


def _grid_or_packets(shape: Shape, from_matlab: bool) -> list[str]:
    first, second, third, fourth = shape
    if from_matlab and first in COMMON_TONES and second == _SYMBOLS_IN_A_SLOT:
        # The resource grid of MATLAB's 5G and LTE toolboxes.
        return ["subcarriers", "symbols", "antennas", "terminals"]
    if second in COMMON_TONES and max(third, fourth) <= _WIFI_ANTENNAS:
        # Wi-Fi packets, as csiread and UbiLocate save them.
        return ["frames", "subcarriers", "antennas", "terminals"]
    if fourth == _INTEL_5300_TONES and max(second, third) <= _INTEL_5300_ANTENNAS:
        # The Linux 802.11n CSI Tool's packets, stacked.
        return ["frames", "terminals", "antennas", "subcarriers"]
    return []
