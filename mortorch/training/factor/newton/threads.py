"""Runs independent pieces of work on the processor's cores, one piece on each.

Torch shares out each operation by itself, but those of a Newton step are too short to gain much by that.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, islice
from typing import TypeVar

import torch

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_MOST_THREADS = 8  # more would only wait for the interpreter's lock
_WAITING_PER_THREAD = 2
_worker = threading.local()


def side_by_side(work: Callable[[Piece], Result], pieces: Iterable[Piece], threaded: bool) -> list[Result]:
    """The results in the order of the pieces, from as many threads as torch may use, if `threaded`.

    The caller's thread makes the pieces, in order and only a few ahead, so they may come from a random stream.
    """
    pieces, threads = iter(pieces), min(torch.get_num_threads(), _MOST_THREADS)
    if not threaded or threads == 1:
        return [work(piece) for piece in pieces]
    first = list(islice(pieces, 2))
    if len(first) < 2:
        return [work(piece) for piece in first]
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def in_callers_mode(piece: Piece) -> Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            return work(piece)

    results: list[Result] = []
    pending: deque[Future[Result]] = deque()
    with _pool(threads) as pool:
        for piece in chain(first, pieces):
            pending.append(pool.submit(in_callers_mode, piece))
            if len(pending) > threads * (1 + _WAITING_PER_THREAD):
                results.append(pending.popleft().result())
        return results + [future.result() for future in pending]


def stop_if_abandoned() -> None:
    """For long work to call now and then, so that Ctrl-C or an error need not wait for its end."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    abandoned, usual = threading.Event(), torch.get_num_threads()
    pool = ThreadPoolExecutor(threads, initializer=_start_worker, initargs=(abandoned,))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
        # The last count that any thread sets is what new threads start with. The caller's own stays untouched.
        restoring = threading.Thread(target=torch.set_num_threads, args=(usual,))
        restoring.start()
        restoring.join()


def _start_worker(abandoned: threading.Event) -> None:
    _worker.abandoned = abandoned
    torch.get_num_threads()  # a thread's first use of torch resets its count
    torch.set_num_threads(1)
