from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Method(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    METHOD_UNSPECIFIED: _ClassVar[Method]
    METHOD_CG: _ClassVar[Method]
    METHOD_EXACT: _ClassVar[Method]
    METHOD_MRR_MRT: _ClassVar[Method]

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STATUS_UNSPECIFIED: _ClassVar[Status]
    STATUS_OK: _ClassVar[Status]
    STATUS_INFEASIBLE: _ClassVar[Status]
    STATUS_INVALID: _ClassVar[Status]
    STATUS_SKIPPED: _ClassVar[Status]
    STATUS_IMPRECISE: _ClassVar[Status]
    STATUS_NO_GUARANTEE: _ClassVar[Status]
    STATUS_OVER_POWER_LIMIT: _ClassVar[Status]
    STATUS_OVER_SLOT_LIMIT: _ClassVar[Status]
    STATUS_BEST_EFFORT: _ClassVar[Status]

class RobustMethod(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ROBUST_METHOD_UNSPECIFIED: _ClassVar[RobustMethod]
    ROBUST_METHOD_OPTIMIZE: _ClassVar[RobustMethod]
    ROBUST_METHOD_SCALE: _ClassVar[RobustMethod]
    ROBUST_METHOD_FREE_SIGN: _ClassVar[RobustMethod]

class SlotPolicy(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SLOT_POLICY_UNSPECIFIED: _ClassVar[SlotPolicy]
    SLOT_POLICY_MUTE: _ClassVar[SlotPolicy]
    SLOT_POLICY_SHARE: _ClassVar[SlotPolicy]
    SLOT_POLICY_MAXIMIZE: _ClassVar[SlotPolicy]

class SampleFormat(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SAMPLE_FORMAT_UNSPECIFIED: _ClassVar[SampleFormat]
    SAMPLE_FORMAT_CF32: _ClassVar[SampleFormat]
    SAMPLE_FORMAT_CF64: _ClassVar[SampleFormat]
    SAMPLE_FORMAT_CI16: _ClassVar[SampleFormat]
    SAMPLE_FORMAT_Q15: _ClassVar[SampleFormat]
METHOD_UNSPECIFIED: Method
METHOD_CG: Method
METHOD_EXACT: Method
METHOD_MRR_MRT: Method
STATUS_UNSPECIFIED: Status
STATUS_OK: Status
STATUS_INFEASIBLE: Status
STATUS_INVALID: Status
STATUS_SKIPPED: Status
STATUS_IMPRECISE: Status
STATUS_NO_GUARANTEE: Status
STATUS_OVER_POWER_LIMIT: Status
STATUS_OVER_SLOT_LIMIT: Status
STATUS_BEST_EFFORT: Status
ROBUST_METHOD_UNSPECIFIED: RobustMethod
ROBUST_METHOD_OPTIMIZE: RobustMethod
ROBUST_METHOD_SCALE: RobustMethod
ROBUST_METHOD_FREE_SIGN: RobustMethod
SLOT_POLICY_UNSPECIFIED: SlotPolicy
SLOT_POLICY_MUTE: SlotPolicy
SLOT_POLICY_SHARE: SlotPolicy
SLOT_POLICY_MAXIMIZE: SlotPolicy
SAMPLE_FORMAT_UNSPECIFIED: SampleFormat
SAMPLE_FORMAT_CF32: SampleFormat
SAMPLE_FORMAT_CF64: SampleFormat
SAMPLE_FORMAT_CI16: SampleFormat
SAMPLE_FORMAT_Q15: SampleFormat

class Complex(_message.Message):
    __slots__ = ("re", "im")
    RE_FIELD_NUMBER: _ClassVar[int]
    IM_FIELD_NUMBER: _ClassVar[int]
    re: float
    im: float
    def __init__(self, re: _Optional[float] = ..., im: _Optional[float] = ...) -> None: ...

class Options(_message.Message):
    __slots__ = ("method", "iterations", "best_effort", "robust_method", "ignore_echo", "matrix_format", "return_gains", "slot_policy", "time_limit_seconds")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    BEST_EFFORT_FIELD_NUMBER: _ClassVar[int]
    ROBUST_METHOD_FIELD_NUMBER: _ClassVar[int]
    IGNORE_ECHO_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FORMAT_FIELD_NUMBER: _ClassVar[int]
    RETURN_GAINS_FIELD_NUMBER: _ClassVar[int]
    SLOT_POLICY_FIELD_NUMBER: _ClassVar[int]
    TIME_LIMIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    method: Method
    iterations: int
    best_effort: bool
    robust_method: RobustMethod
    ignore_echo: bool
    matrix_format: SampleFormat
    return_gains: bool
    slot_policy: SlotPolicy
    time_limit_seconds: float
    def __init__(self, method: _Optional[_Union[Method, str]] = ..., iterations: _Optional[int] = ..., best_effort: _Optional[bool] = ..., robust_method: _Optional[_Union[RobustMethod, str]] = ..., ignore_echo: _Optional[bool] = ..., matrix_format: _Optional[_Union[SampleFormat, str]] = ..., return_gains: _Optional[bool] = ..., slot_policy: _Optional[_Union[SlotPolicy, str]] = ..., time_limit_seconds: _Optional[float] = ...) -> None: ...

class Terminal(_message.Message):
    __slots__ = ("channel", "tx_power_watts", "noise_watts", "sinr_target_db", "csi_error", "channel_scale", "downlink")
    CHANNEL_FIELD_NUMBER: _ClassVar[int]
    TX_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    NOISE_WATTS_FIELD_NUMBER: _ClassVar[int]
    SINR_TARGET_DB_FIELD_NUMBER: _ClassVar[int]
    CSI_ERROR_FIELD_NUMBER: _ClassVar[int]
    CHANNEL_SCALE_FIELD_NUMBER: _ClassVar[int]
    DOWNLINK_FIELD_NUMBER: _ClassVar[int]
    channel: _containers.RepeatedCompositeFieldContainer[Complex]
    tx_power_watts: float
    noise_watts: float
    sinr_target_db: float
    csi_error: float
    channel_scale: float
    downlink: _containers.RepeatedCompositeFieldContainer[Complex]
    def __init__(self, channel: _Optional[_Iterable[_Union[Complex, _Mapping]]] = ..., tx_power_watts: _Optional[float] = ..., noise_watts: _Optional[float] = ..., sinr_target_db: _Optional[float] = ..., csi_error: _Optional[float] = ..., channel_scale: _Optional[float] = ..., downlink: _Optional[_Iterable[_Union[Complex, _Mapping]]] = ...) -> None: ...

class SolveRequest(_message.Message):
    __slots__ = ("terminal1", "terminal2", "relay_noise_watts", "options", "max_power_watts", "relay_noise_covariance", "max_antenna_power_watts", "previous_latency_seconds")
    TERMINAL1_FIELD_NUMBER: _ClassVar[int]
    TERMINAL2_FIELD_NUMBER: _ClassVar[int]
    RELAY_NOISE_WATTS_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    MAX_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    RELAY_NOISE_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    MAX_ANTENNA_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_LATENCY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    terminal1: Terminal
    terminal2: Terminal
    relay_noise_watts: float
    options: Options
    max_power_watts: float
    relay_noise_covariance: _containers.RepeatedCompositeFieldContainer[Complex]
    max_antenna_power_watts: _containers.RepeatedScalarFieldContainer[float]
    previous_latency_seconds: float
    def __init__(self, terminal1: _Optional[_Union[Terminal, _Mapping]] = ..., terminal2: _Optional[_Union[Terminal, _Mapping]] = ..., relay_noise_watts: _Optional[float] = ..., options: _Optional[_Union[Options, _Mapping]] = ..., max_power_watts: _Optional[float] = ..., relay_noise_covariance: _Optional[_Iterable[_Union[Complex, _Mapping]]] = ..., max_antenna_power_watts: _Optional[_Iterable[float]] = ..., previous_latency_seconds: _Optional[float] = ...) -> None: ...

class SolveResponse(_message.Message):
    __slots__ = ("status", "matrix", "power_watts", "gap_db", "sinr1_db", "sinr2_db", "detail", "matrix_scale", "gains", "revision", "antenna_power_watts", "is_time_limited")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    GAP_DB_FIELD_NUMBER: _ClassVar[int]
    SINR1_DB_FIELD_NUMBER: _ClassVar[int]
    SINR2_DB_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    MATRIX_SCALE_FIELD_NUMBER: _ClassVar[int]
    GAINS_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    ANTENNA_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    IS_TIME_LIMITED_FIELD_NUMBER: _ClassVar[int]
    status: Status
    matrix: _containers.RepeatedCompositeFieldContainer[Complex]
    power_watts: float
    gap_db: float
    sinr1_db: float
    sinr2_db: float
    detail: str
    matrix_scale: float
    gains: _containers.RepeatedCompositeFieldContainer[Complex]
    revision: int
    antenna_power_watts: _containers.RepeatedScalarFieldContainer[float]
    is_time_limited: bool
    def __init__(self, status: _Optional[_Union[Status, str]] = ..., matrix: _Optional[_Iterable[_Union[Complex, _Mapping]]] = ..., power_watts: _Optional[float] = ..., gap_db: _Optional[float] = ..., sinr1_db: _Optional[float] = ..., sinr2_db: _Optional[float] = ..., detail: _Optional[str] = ..., matrix_scale: _Optional[float] = ..., gains: _Optional[_Iterable[_Union[Complex, _Mapping]]] = ..., revision: _Optional[int] = ..., antenna_power_watts: _Optional[_Iterable[float]] = ..., is_time_limited: _Optional[bool] = ...) -> None: ...

class SlotTerminal(_message.Message):
    __slots__ = ("channel", "tx_power_watts", "noise_watts", "sinr_target_db", "csi_error", "channel_scale", "downlink")
    CHANNEL_FIELD_NUMBER: _ClassVar[int]
    TX_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    NOISE_WATTS_FIELD_NUMBER: _ClassVar[int]
    SINR_TARGET_DB_FIELD_NUMBER: _ClassVar[int]
    CSI_ERROR_FIELD_NUMBER: _ClassVar[int]
    CHANNEL_SCALE_FIELD_NUMBER: _ClassVar[int]
    DOWNLINK_FIELD_NUMBER: _ClassVar[int]
    channel: bytes
    tx_power_watts: _containers.RepeatedScalarFieldContainer[float]
    noise_watts: _containers.RepeatedScalarFieldContainer[float]
    sinr_target_db: _containers.RepeatedScalarFieldContainer[float]
    csi_error: _containers.RepeatedScalarFieldContainer[float]
    channel_scale: _containers.RepeatedScalarFieldContainer[float]
    downlink: bytes
    def __init__(self, channel: _Optional[bytes] = ..., tx_power_watts: _Optional[_Iterable[float]] = ..., noise_watts: _Optional[_Iterable[float]] = ..., sinr_target_db: _Optional[_Iterable[float]] = ..., csi_error: _Optional[_Iterable[float]] = ..., channel_scale: _Optional[_Iterable[float]] = ..., downlink: _Optional[bytes] = ...) -> None: ...

class SolveSlotRequest(_message.Message):
    __slots__ = ("sequence", "antennas", "format", "terminal1", "terminal2", "relay_noise_watts", "active", "options", "max_power_watts", "max_slot_power_watts", "relay_noise_covariance", "max_antenna_power_watts", "previous_latency_seconds")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    ANTENNAS_FIELD_NUMBER: _ClassVar[int]
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    TERMINAL1_FIELD_NUMBER: _ClassVar[int]
    TERMINAL2_FIELD_NUMBER: _ClassVar[int]
    RELAY_NOISE_WATTS_FIELD_NUMBER: _ClassVar[int]
    ACTIVE_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    MAX_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    MAX_SLOT_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    RELAY_NOISE_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    MAX_ANTENNA_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_LATENCY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    antennas: int
    format: SampleFormat
    terminal1: SlotTerminal
    terminal2: SlotTerminal
    relay_noise_watts: _containers.RepeatedScalarFieldContainer[float]
    active: bytes
    options: Options
    max_power_watts: _containers.RepeatedScalarFieldContainer[float]
    max_slot_power_watts: float
    relay_noise_covariance: bytes
    max_antenna_power_watts: _containers.RepeatedScalarFieldContainer[float]
    previous_latency_seconds: float
    def __init__(self, sequence: _Optional[int] = ..., antennas: _Optional[int] = ..., format: _Optional[_Union[SampleFormat, str]] = ..., terminal1: _Optional[_Union[SlotTerminal, _Mapping]] = ..., terminal2: _Optional[_Union[SlotTerminal, _Mapping]] = ..., relay_noise_watts: _Optional[_Iterable[float]] = ..., active: _Optional[bytes] = ..., options: _Optional[_Union[Options, _Mapping]] = ..., max_power_watts: _Optional[_Iterable[float]] = ..., max_slot_power_watts: _Optional[float] = ..., relay_noise_covariance: _Optional[bytes] = ..., max_antenna_power_watts: _Optional[_Iterable[float]] = ..., previous_latency_seconds: _Optional[float] = ...) -> None: ...

class SolveSlotResponse(_message.Message):
    __slots__ = ("sequence", "status", "matrices", "power_watts", "gap_db", "sinr1_db", "sinr2_db", "error", "matrix_scale", "gains", "revision", "antenna_power_watts", "is_time_limited")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MATRICES_FIELD_NUMBER: _ClassVar[int]
    POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    GAP_DB_FIELD_NUMBER: _ClassVar[int]
    SINR1_DB_FIELD_NUMBER: _ClassVar[int]
    SINR2_DB_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    MATRIX_SCALE_FIELD_NUMBER: _ClassVar[int]
    GAINS_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    ANTENNA_POWER_WATTS_FIELD_NUMBER: _ClassVar[int]
    IS_TIME_LIMITED_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    status: bytes
    matrices: bytes
    power_watts: bytes
    gap_db: bytes
    sinr1_db: bytes
    sinr2_db: bytes
    error: str
    matrix_scale: bytes
    gains: bytes
    revision: int
    antenna_power_watts: _containers.RepeatedScalarFieldContainer[float]
    is_time_limited: bool
    def __init__(self, sequence: _Optional[int] = ..., status: _Optional[bytes] = ..., matrices: _Optional[bytes] = ..., power_watts: _Optional[bytes] = ..., gap_db: _Optional[bytes] = ..., sinr1_db: _Optional[bytes] = ..., sinr2_db: _Optional[bytes] = ..., error: _Optional[str] = ..., matrix_scale: _Optional[bytes] = ..., gains: _Optional[bytes] = ..., revision: _Optional[int] = ..., antenna_power_watts: _Optional[_Iterable[float]] = ..., is_time_limited: _Optional[bool] = ...) -> None: ...

class OpenLaneRequest(_message.Message):
    __slots__ = ("max_rows", "max_antennas")
    MAX_ROWS_FIELD_NUMBER: _ClassVar[int]
    MAX_ANTENNAS_FIELD_NUMBER: _ClassVar[int]
    max_rows: int
    max_antennas: int
    def __init__(self, max_rows: _Optional[int] = ..., max_antennas: _Optional[int] = ...) -> None: ...

class OpenLaneResponse(_message.Message):
    __slots__ = ("socket_path",)
    SOCKET_PATH_FIELD_NUMBER: _ClassVar[int]
    socket_path: str
    def __init__(self, socket_path: _Optional[str] = ...) -> None: ...
