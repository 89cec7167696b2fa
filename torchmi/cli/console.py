"""What the command says. Results go to standard output, everything else to standard error."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchmi.settings import Progress

DONE, BAD_INPUT, DOUBTFUL, INTERRUPTED, TERMINATED = 0, 2, 3, 130, 143


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a job scheduler or `timeout` sends it."""


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM unwind the block, as Ctrl-C does."""

    def stop(*_: object) -> None:
        # It often comes twice: to the process, and to its group.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def say(message: str) -> None:
    """One line on standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"torchmi: {' '.join(message.splitlines())}", sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """A `warnings.showwarning` without the source line."""
    say(f"warning: {message}")


@contextmanager
def compile_note(quiet: bool) -> Iterator[None]:
    """Explain the wait if kernels are compiled inside the block."""
    from torchmi.kernels.runtime import on_compile

    with on_compile(lambda: None if quiet else say("compiling kernels; later runs reuse them")):
        yield


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Progress]:
    """Yield a `progress` callback that draws a bar if standard error is a terminal."""
    from tqdm import tqdm

    shape = "{desc:24}{percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, desc="reading", bar_format=shape, leave=False, disable=quiet or None) as bar:

        def advance(step: str, share: float) -> None:
            bar.n = min(share, 1.0)
            bar.set_description_str(step)

        yield advance
