"""The processes or the cluster that --workers and --scheduler ask for."""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any


@contextmanager
def executor_for(args: argparse.Namespace) -> Iterator[Any]:
    """An executor, or None to work in this process."""
    if args.scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError(
                "--scheduler needs dask; install hist-trigger's extra 'dask'"
            ) from None
        with Client(args.scheduler, timeout=10) as client:
            yield client
    elif args.workers is not None and args.workers != 1:
        if args.workers < 1:
            raise ValueError(f"--workers {args.workers} must be at least 1")
        with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
            yield pool
    else:
        yield None
