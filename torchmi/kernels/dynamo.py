"""Keeps `torch.compile` from rewriting an autograd function, and from tracing NumPy.

Dynamo's own copy of a function has no vmap rule and no second derivative, and gives zeros in forward mode.
Importing this module loads Dynamo, which takes seconds, so it is imported only while compiling.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from torchmi.kernels import DIFFERENTIABLE

# Dynamo takes no modules or Grids as constant results, but it reads them here by a name that is one.
KEPT = SimpleNamespace()


@torch.compiler.allow_in_graph
def call(name: str, *arguments: Any) -> Any:
    return DIFFERENTIABLE[name](*arguments)


@torch.compiler.assume_constant_result
def keep(function: Callable[..., Any], place: tuple[torch.dtype, torch.device] | None, *arguments: Any) -> str:
    """The name in `KEPT` of what `constants.precomputed` returns."""
    with torch.inference_mode(False):
        found = function(*arguments)
        if place is not None:
            found = tree_map_only(np.ndarray, lambda x: torch.tensor(x, dtype=place[0]).to(place[1]), found)
    setattr(KEPT, name := f"result_{len(vars(KEPT))}", found)
    return name
