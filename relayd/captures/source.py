"""What every reader is asked for, and what it hands back."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

MAX_BYTES = 2**30
MAX_CSV_BYTES = 2**28
FRAME_LENGTH = "n_subcarriers"

Axes = tuple[str, ...]
Decimal = Literal["point", "comma"]
OnProgress = Callable[[float], None]


@dataclass(frozen=True)
class Choices:
    """What the user says about a file. Each field is the flag of the same name."""

    h1: str = "h1"
    h2: str = "h2"
    occupied: str | None = None
    n_subcarriers: int | None = None
    axes: Axes | None = None
    decimal: Decimal | None = None


class Variables(NamedTuple):
    """Arrays with the shapes that the file's author saw."""

    h1: NDArray[Any]
    h2: NDArray[Any]
    occupied: NDArray[Any] | None
    n_subcarriers: NDArray[Any] | None
    warnings: tuple[str, ...] = ()


def pick_variables(
    names: Collection[str], load: Callable[[str], NDArray[Any]], choices: Choices
) -> Variables:
    """Load only the chosen variables of a file that holds `names`."""

    def find(wanted: str) -> str | None:
        alike = [name for name in names if name.casefold() == wanted.casefold()]
        if wanted in names:
            return wanted
        if len(alike) > 1:
            raise ValueError(f"{wanted!r} could be {' or '.join(alike)}; name one exactly")
        return alike[0] if alike else None

    def numbers(name: str) -> NDArray[Any]:
        array = load(name)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} is not an array of numbers")
        return array

    def required(wanted: str, flag: str) -> NDArray[Any]:
        name = find(wanted)
        if name is None:
            raise ValueError(
                f"it has no variable {wanted!r}; choose one with {flag} from: "
                f"{', '.join(names) or '(the file has none)'}"
            )
        return numbers(name)

    def optional(wanted: str) -> NDArray[Any] | None:
        # The mask of a channel in a MATLAB struct is that struct's own field.
        struct, dot, _ = choices.h1.rpartition(".")
        name = find(struct + dot + wanted) or find(wanted)
        return None if name is None else numbers(name)

    return Variables(
        required(choices.h1, "--h1"),
        required(choices.h2, "--h2"),
        required(choices.occupied, "--occupied") if choices.occupied else optional("occupied"),
        None if choices.n_subcarriers else optional(FRAME_LENGTH),
    )


def check_size(what: str, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"{what} takes {-(-size // 2**20)} MiB, and the limit is {limit // 2**20} MiB; "
            "split the capture"
        )
