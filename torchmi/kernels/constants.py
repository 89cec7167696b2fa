"""Geometry that NumPy works out on the host, in a form that a compiled step or a CUDA graph can hold."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor, unset_fake_temporarily
from torch.utils._pytree import tree_map_only

from torchmi.image import Grid

# Before this version, the compiler cannot tell one `Grid` from another.
_GUARDS_OBJECTS = torch.__version__ >= "2.13"
_widest: dict[torch.device, torch.dtype] = {}


def precomputed(function: Callable[..., Any], *arguments: Any, like: Tensor | None = None) -> Any:
    """A plain `function(*arguments)`, which `torch.compile` calls while it traces, and does not look into.

    The arguments are Grids, Python's constants and tuples of them. With `like`, each array of the result,
    however nested, comes as a `resident` tensor.
    """
    if not torch.compiler.is_dynamo_compiling():
        found = function(*arguments)
        return found if like is None else tree_map_only(np.ndarray, lambda array: resident(array, like), found)
    if not _GUARDS_OBJECTS and any(isinstance(each, Grid) for each in arguments):
        return torch.compiler.disable(precomputed)(function, *arguments, like=like)
    from torchmi.kernels import dynamo

    place = None if like is None else (like.dtype, like.device)
    return getattr(dynamo.KEPT, dynamo.keep(function, place, *map(_settled, arguments)))


def _settled(value: Any) -> Any:
    """Makes the compiler settle on a number that it held as a symbol."""
    if isinstance(value, tuple):
        return tuple(map(_settled, value))
    if isinstance(value, float):
        return float.fromhex(value.hex())
    return operator.index(value) if isinstance(value, int) else value


def resident(array: np.ndarray | Tensor, like: Tensor) -> Tensor:
    """An array with the dtype and device of `like`. The same values are uploaded only once, so do not change them."""
    is_traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    if is_traced or isinstance(array, Tensor) or like.device.type == "cpu" or isinstance(like, FakeTensor):
        return torch.as_tensor(array, dtype=like.dtype, device=like.device)
    return _uploaded(np.asarray(array, np.float64).tobytes(), array.shape, like.dtype, like.device)


def widest_float(device: torch.device) -> torch.dtype:
    """Float64, or float32 on a device that has none, such as Apple's GPUs and Intel's Arc A."""
    return torch.float64 if device.type in ("cpu", "cuda", "meta") else precomputed(_probe, device)


@functools.lru_cache(maxsize=256)
def _uploaded(values: bytes, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # Autograd could not use a tensor that was first needed in a validation step.
    with torch.inference_mode(False):
        return torch.tensor(np.frombuffer(values).reshape(shape), dtype=dtype, device="cpu").to(device)


def _probe(device: torch.device) -> torch.dtype:
    if device not in _widest:
        try:
            # Some devices refuse the tensor, and others only a kernel.
            with unset_fake_temporarily():
                _widest[device] = torch.ones(1, dtype=torch.float64, device=device).exp().dtype
        except (TypeError, RuntimeError):
            _widest[device] = torch.float32
    return _widest[device]
