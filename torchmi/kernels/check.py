"""How well a device's kernels agree with the reference, and how long they take."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.kernels import choice
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.interpolate.op import FILL, Positions, sample
from torchmi.kernels.local.op import local_correlation
from torchmi.kernels.parzen.op import parzen_histogram
from torchmi.kernels.runtime import use_fused

_BUDGET = 0.3


class Finding(NamedTuple):
    """One op, forward and backward.

    Args:
        name: of the op and its input.
        kernel: "fused", "Triton" or "portable".
        error: the largest, relative, against the portable kernel in float64 on the CPU.
        seconds, portable_seconds: of that kernel and of the portable one on the device.
        failure: what it raised, if anything.
    """

    name: str
    kernel: str
    error: float = torch.nan
    seconds: float = torch.nan
    portable_seconds: float = torch.nan
    failure: str = ""

    @property
    def agrees(self) -> bool:
        return self.error <= choice.TOLERANCE


def usable_device(name: str | None) -> torch.device:
    """The device of that name; by default a GPU if there is one."""
    name = name or ("cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu")
    try:
        probe = torch.ones(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"cannot compute on the device {name!r}: {_first_line(error)}") from error
    return probe.device


def describe(device: torch.device) -> str:
    """The hardware and the versions that a bug report needs."""
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    versions = [f"Python {platform.python_version()}", f"torch {torch.__version__}"]
    for package in ("numba", "triton"):
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    return f"{device} ({hardware}), {torch.get_num_threads()} threads; {platform.system()}, {', '.join(versions)}"


def examine(device: torch.device, side: int) -> Iterator[Finding]:
    """Each op on a batch of two volumes of `side`, and on pictures of about as many pixels."""
    for shape in [(side,) * 3, (round(side**1.5),) * 2]:
        for name, (function, inputs) in _cases(shape).items():
            title = f"{name}, 2×{shape[0]}{'³' if len(shape) == 3 else '²'}"
            choice.refusals.clear()
            try:
                finding = Finding(title, "", *_measure(function, inputs, device))
            except Exception as error:
                finding = Finding(title, "", failure=f"{type(error).__name__}: {_first_line(error)}")
            # Only now is it known whether Triton has passed its own check.
            if choice.refusals:
                finding = finding._replace(failure=next(iter(choice.refusals.values())))
            kernel = "Triton" if choice.use_triton(device) and not choice.refusals else "portable"
            yield finding._replace(kernel="fused" if use_fused(torch.empty(0, device=device)) else kernel)


def _cases(shape: tuple[int, ...]) -> dict[str, tuple[Callable[..., Tensor], list[Tensor]]]:
    ndim, generator = len(shape), torch.Generator().manual_seed(0)
    # Multiples of 1/256 put float32 and float64 on the same side of every knot.
    first, second, *steps = torch.randint(256, (2 + ndim, 2, 1, *shape), generator=generator) / 256
    images, field = [first, first + second / 2], 4 * torch.cat(steps, 1) - 2

    def sampler(degree: int) -> Callable[..., Tensor]:
        def function(image: Tensor, field: Tensor) -> Tensor:
            matrix = torch.eye(ndim, ndim + 1, dtype=field.dtype, device=field.device).expand(2, -1, -1)
            return sample(image, Positions(matrix, field, shape), degree, FILL)

        return function

    def histogram(moving: Tensor, fixed: Tensor) -> Tensor:
        mapping = moving.new_zeros(2), moving.new_full((2,), 19)
        return parzen_histogram(moving.flatten(1), fixed.flatten(1), None, *mapping, (32, 32), 3)

    def correlation(moving: Tensor, fixed: Tensor) -> Tensor:
        return local_correlation(moving[:, 0], fixed[:, 0], None, moving.new_full((2, 2, 2), 0.5), [3] * ndim, 1e-4)

    return {
        "prefilter": (lambda image: prefilter(image, 3, ndim), images[:1]),
        "linear sampler": (sampler(1), [first, field]),
        "cubic sampler": (sampler(3), [first, field]),
        "Parzen histogram": (histogram, images),
        "local correlation": (correlation, images),
    }


def _measure(function: Callable[..., Tensor], inputs: list[Tensor], device: torch.device) -> tuple[Any, ...]:
    def step(leaves: list[Tensor]) -> list[Tensor]:
        result = function(*leaves)
        return [result, *torch.autograd.grad(result.square().sum(), leaves)]

    def seconds() -> float:
        times: list[float] = []
        while len(times) < 2 or (len(times) < 20 and sum(times) < _BUDGET):
            start = time.perf_counter()
            # Reading a value waits for the device.
            step(leaves)[-1].flatten()[0].item()
            times.append(time.perf_counter() - start)
        return statistics.median(times[1:])

    leaves = [x.to(device).clone().requires_grad_() for x in inputs]
    with _portable():
        expected, portable_seconds = step([x.double().requires_grad_() for x in inputs]), seconds()
    return choice.disagreement(step(leaves), expected), seconds(), portable_seconds


@contextmanager
def _portable() -> Iterator[None]:
    before = os.environ.get("TORCHMI_KERNELS", "")
    os.environ["TORCHMI_KERNELS"] = "portable"
    try:
        yield
    finally:
        os.environ["TORCHMI_KERNELS"] = before


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [""])[0]
