"""Open a capture in any format as one checked form."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from relayd.captures.advice import list_arrays, offer_flags
from relayd.captures.channel import real_gain_warnings
from relayd.captures.formats import open_source
from relayd.captures.pair import Capture, pair_up
from relayd.captures.parts import with_parts_joined
from relayd.captures.source import LayoutError, OnProgress, ReadOptions, errors_with_path
from relayd.common.text import printable


@contextmanager
def open_capture(
    paths: Sequence[Path], options: ReadOptions, on_progress: OnProgress = lambda _: None
) -> Iterator[Capture]:
    """One file with both terminals, or a file for each. Channels are read while it is open."""
    with ExitStack() as stack:
        sources = []
        for terminal, path in enumerate(paths):
            with errors_with_path(path):
                alone = terminal if len(paths) == 2 else None
                source = open_source(path, options, alone, stack, on_progress)
                sources.append(source._replace(root=with_parts_joined(source.root)))
        try:
            capture = pair_up(sources, options)
        except ValueError as error:
            lines = [str(error), *(line for source in sources for line in list_arrays(source))]
            if isinstance(error, LayoutError):
                lines += offer_flags(sources, options)
            raise ValueError("\n  ".join(map(printable, lines))) from None
        real = real_gain_warnings("channel", capture.h1, capture.h2)
        yield capture._replace(warnings=(*capture.warnings, *real))
