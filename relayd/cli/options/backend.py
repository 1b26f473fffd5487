"""Solve in this process, or on the daemon that the flags name."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import relayd
from relayd.cli.options.connection import connect
from relayd.model import Solution

Solve = Callable[..., Solution]


@contextmanager
def chosen_solver(arguments: argparse.Namespace) -> Iterator[Solve]:
    if arguments.daemon is None:
        if any(value for name, value in vars(arguments).items() if name.startswith("tls_")):
            raise ValueError("the --tls flags need --daemon")
        yield relayd.solve
    else:
        with connect(arguments) as client:
            yield client.solve
