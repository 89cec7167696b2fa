"""How kernels are chosen, compiled and spread over threads.

Torch is imported only where it is called, so that `head_start` can compile kernels without waiting for it.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numba
import numpy as np
from numba.core import event

from torchmi.kernels.cache import KernelCache

if TYPE_CHECKING:
    import torch

T = TypeVar("T")

# No "nnan" or "ninf": the kernels test for NaN to keep their writes in range.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def use_fused(tensor: torch.Tensor) -> bool:
    """Whether the fused kernels serve this tensor. TORCHMI_KERNELS=portable or triton turns them off."""
    return tensor.device.type == "cpu" and os.environ.get("TORCHMI_KERNELS") not in ("portable", "triton")


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    """An uninitialised CPU tensor. NumPy asks for huge pages, which are far cheaper to touch."""
    import torch

    if math.prod(shape) * dtype.itemsize < 1 << 22:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def kernel(function: Callable[..., Any], allocates: bool = True) -> Callable[..., Any]:
    """A serial loop that releases the GIL, compiled on first use and cached where a folder is writable."""
    compiled = numba.njit(no_cfunc_wrapper=True, _nrt=allocates, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that may not allocate. Its slices then cost no atomic counting, and it compiles sooner."""
    return kernel(function, allocates=False)


def aligned(count: int, dtype: Any, fill: float = 0) -> np.ndarray:
    """Scratch space for a kernel. It starts on a cache line, so that its vectors straddle none."""
    buffer = np.full(count + 64, fill, dtype)
    skip = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[skip : skip + count]


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel. It may not allocate, so its array arguments cost no reference counting."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)


@functools.cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="torchmi")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def try_submit(pool: ThreadPoolExecutor, task: Callable[[], T]) -> Future[T] | None:
    """Start a task. None once the main thread has returned: pools then take no work, though other threads go on."""
    try:
        return pool.submit(task)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
        return None


def map_threads(task: Callable[[int], T], count: int, device: torch.device | None = None, most: int = 0) -> list[T]:
    """[task(0), ..., task(count - 1)], computed on up to `torch.get_num_threads()` threads, or `most` if set.

    Callers cut their work into pieces that do not depend on the thread count and combine the results in
    order, so every thread count gives the same bits.
    """
    if count < 2 or (device is not None and device.type != "cpu"):
        # Tasks that drive an accelerator take turns: Apple's takes work from one thread only.
        return [task(index) for index in range(count)]
    import torch

    results: list[Any] = [None] * count
    pending, records = iter(range(count)), torch.is_grad_enabled()

    def work() -> None:
        # Each thread has a gradient mode of its own.
        with torch.set_grad_enabled(records):
            for index in pending:
                results[index] = task(index)

    # Nested calls share one pool, so together they stay within the limit.
    spare = torch.get_num_threads() - 1
    helpers = [try_submit(_pool(spare), work) for _ in range(min(spare, count - 1, (most or count) - 1))]
    try:
        work()
    finally:
        for helper in filter(None, helpers):
            # Cancelling a helper that never started is what lets calls nest without deadlock.
            if not helper.cancel():
                helper.result()
    return results


def map_spans(task: Callable[[int, int], T], total: int, smallest: int, most: int = 16) -> list[T]:
    """task(start, stop) over at most `most` even spans of range(total), none under `smallest` long."""
    count = max(1, min(most, total // max(smallest, 1)))
    return map_threads(lambda index: task(total * index // count, total * (index + 1) // count), count)


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` once if, inside the block, a kernel has to be compiled rather than read from the cache."""
    notify_once = functools.cache(notify)

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            notify_once()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
