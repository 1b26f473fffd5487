"""What every reader is asked for, what it hands back, and how it fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from relayd.captures.tree import Struct
from relayd.common.text import printable

MAX_CSV_BYTES = 2**28
MASK = "occupied"
FRAME_LENGTH = "n_subcarriers"

Axes = tuple[str, ...]
Decimal = Literal["point", "comma"]
OnProgress = Callable[[float], None]


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file. Each field is the flag of the same name."""

    h1: str = "h1"
    h2: str = "h2"
    channels: str | None = None
    axes: Axes | None = None
    terminals: tuple[int, int] | None = None
    occupied: str | None = None
    n_subcarriers: int | None = None
    trim: bool = False
    columns: tuple[str, ...] | None = None
    decimal: Decimal | None = None

    def stated_name(self, terminal: int) -> str | None:
        """The array that a flag names for terminal 0 or 1."""
        own = (self.h1, self.h2)[terminal]
        return self.channels if own == f"h{terminal + 1}" else own


class Source(NamedTuple):
    """An open file, whose arrays have the shapes that its author saw."""

    path: Path
    root: Struct
    kind: Literal["array", "matlab", "table"]
    warnings: tuple[str, ...] = ()
    # A table's other columns take another pass through the file.
    read_more: Callable[[str], Struct | None] | None = None


class LayoutError(ValueError):
    """Other flags might read the file."""


@contextmanager
def errors_with_path(path: Path | str, warnings: tuple[str, ...] = ()) -> Iterator[None]:
    """Name the file in an error. Each of the error's notes gets a line of its own."""
    try:
        yield
    except ValueError as error:
        # A line that was left out may be why the rows do not add up.
        lines = ["; ".join([f"{path}: {error}", *warnings[:1]]), *getattr(error, "__notes__", ())]
        kind = LayoutError if isinstance(error, LayoutError) else ValueError
        raise kind("\n  ".join(map(printable, lines))) from None


@contextmanager
def failing_as(cause: str) -> Iterator[None]:
    """For calls into a format's library, which may raise anything at all on damaged data."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{cause}: {error}") from None
