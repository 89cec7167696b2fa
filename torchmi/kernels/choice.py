"""Which implementation of an op serves a call: fused on the CPU, Triton on a GPU once it has proved right there."""

import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmi.kernels.runtime import use_fused

# Of the largest value: well above float32's rounding in another order of sums, and under TF32's.
TOLERANCE = 1e-4

# Why Triton is not used on a device.
faults: dict[torch.device, str] = {}
# Why single kernels are not, by op, device, variant and, if the kernel passed its check, the shapes that failed.
refusals: dict[tuple[Any, ...], str] = {}
_checked: set[tuple[Any, ...]] = set()


class Triton(NamedTuple):
    """An op's Triton implementation.

    Args:
        run: takes the op's arguments, with the tensors contiguous.
        variant: takes the op's arguments, and gives all that the machine code depends on; or None for a call that
            it does not cover.
        example: takes a random generator and a variant's entries, and makes small CPU arguments of that variant.
    """

    run: Callable[..., Any]
    variant: Callable[..., tuple[Any, ...] | None]
    example: Callable[..., tuple[Any, ...]]


@dataclass
class Implementations:
    """Those of one op; see `ops.define`."""

    name: str
    portable: Callable[..., Any]
    cpu: Callable[..., Any]
    triton: str | None

    def run(self, *arguments: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            # After a graph break, Dynamo would try to trace the kernel itself.
            return torch.compiler.disable(self.run)(*arguments)
        first, result = arguments[0], NotImplemented
        if use_fused(first):
            result = self.cpu(*arguments)
        elif self.triton and use_triton(first.device) and first.numel():
            with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
                result = self._run_triton(self.triton, first.device, arguments)
        return self.portable(*arguments) if result is NotImplemented else result

    def _run_triton(self, place: str, device: torch.device, arguments: tuple[Any, ...]) -> Any:
        module, name = place.split(":")
        key: tuple[Any, ...] = (place, device)
        try:
            kernel: Triton = getattr(import_module(module), name)
            if (variant := kernel.variant(*arguments)) is None or (key := (*key, variant)) in refusals:
                return NotImplemented
            if key not in _checked:
                if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                    # The check reads from the device, which a CUDA graph cannot record.
                    return NotImplemented
                self._check(kernel, variant, device)
                _checked.add(key)
            key = (*key, *(x.shape for x in arguments if isinstance(x, Tensor)))
            return NotImplemented if key in refusals else kernel.run(*_contiguous(arguments))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self._give_up(key, error)
            return NotImplemented

    def _check(self, kernel: Triton, variant: tuple[Any, ...], device: torch.device) -> None:
        with torch.device("cpu"):
            example = kernel.example(torch.Generator().manual_seed(0), *variant)
        example = tuple(x.to(device) if isinstance(x, Tensor) else x for x in example)
        if not (error := disagreement(kernel.run(*_contiguous(example)), self.portable(*example))) <= TOLERANCE:
            raise ArithmeticError(f"differs from the portable kernel by {error:.1e}")

    def _give_up(self, key: tuple[Any, ...], error: Exception) -> None:
        device, lines = key[1], str(error).strip().splitlines() or [""]
        fault = f"{self.name}: {type(error).__name__}: {lines[-1]}"
        if len(key) > 2 and any(passed[1] == device for passed in _checked):
            is_news, scope = fault not in refusals.values(), "for such calls"
            refusals[key] = fault
        else:
            # What stops the very first kernel, such as a missing C compiler, stops all: one warning is enough.
            is_news, scope = True, "instead"
            faults[device] = fault
        if is_news:
            warnings.warn(
                f"torchmi's Triton kernels failed on {device}, so slower portable ones run {scope} "
                f"({fault}). Please report what `torchmi check --device {device}` prints.",
                RuntimeWarning,
                stacklevel=1,
            )


def use_triton(device: torch.device) -> bool:
    """Whether Triton kernels serve a device. TORCHMI_KERNELS=triton asks for them on any, and portable on none."""
    wish = os.environ.get("TORCHMI_KERNELS")
    if wish == "portable" or device in faults:
        return False
    return wish == "triton" or (device.type == "cuda" and _has_triton())


def disagreement(found: Any, expected: Any) -> float:
    """The largest difference between two results, relative to each tensor's largest value. NaN must meet NaN."""
    if not isinstance(expected, Tensor):
        return max(disagreement(*pair) for pair in zip(found, expected, strict=True))
    if found.shape != expected.shape:
        return torch.inf
    found, expected = found.detach().cpu().double(), expected.detach().cpu().double()
    if not torch.equal(found.isnan(), expected.isnan()):
        return torch.inf
    found, expected = found.nan_to_num(), expected.nan_to_num()
    return float((found - expected).abs().max() / (expected.abs().max() + 1e-300)) if found.numel() else 0.0


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _contiguous(arguments: tuple[Any, ...]) -> list[Any]:
    return [x.resolve_neg().contiguous() if isinstance(x, Tensor) else x for x in arguments]
