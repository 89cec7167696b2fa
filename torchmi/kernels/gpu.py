"""What the Triton kernels share. Only `choice` imports them, when one is first needed.

They cover float32 and compute in it. An item's start is always a 64-bit offset; offsets within an item are 64-bit
when the kernel is compiled as WIDE.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

# The elements of one program, which has four warps.
BLOCK = 128
# The last program's offsets run past the end, so this leaves room below 2^31.
WIDE_FROM = 2**31 - 2**24


def kernel(function: Callable[..., None]) -> Any:
    """A Triton kernel that is compiled once for all values of its `int` arguments, so a small check holds for all."""
    sizes = [name for name, given in inspect.signature(function).parameters.items() if given.annotation is int]
    # Triton would cut an argument that is annotated `int` to 32 bits. Any other gets 64 where its value needs them.
    for name in sizes:
        del function.__annotations__[name]
    return triton.jit(function, do_not_specialize=sizes)


def launch(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel. The grid has one axis, because the others end at 65,535."""
    if programs:
        function[(programs,)](*arguments, **constants, enable_fp_fusion=True)


def blocks(count: int, size: int = BLOCK) -> int:
    """How many blocks cover `count` elements."""
    return -(-count // size)


def is_wide(*counts: int) -> bool:
    """Whether offsets into so many elements need 64 bits."""
    return max(counts) >= WIDE_FROM


def noise(generator: torch.Generator, *shape: int) -> Tensor:
    """For the examples: float32 in [0, 1)."""
    return torch.rand(shape, generator=generator, dtype=torch.float32)


@triton.jit
def own_block(count, BLOCK: tl.constexpr, WIDE: tl.constexpr):
    """This program's item, and its block among the item's `count` elements."""
    per_item = (count - 1) // BLOCK + 1
    block = tl.program_id(0) % per_item
    if WIDE:
        block = block.to(tl.int64)
    return (tl.program_id(0) // per_item).to(tl.int64), block * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def tap_weight(fraction, tap, DEGREE: tl.constexpr, ORDER: tl.constexpr):
    """A tap's weight or its first derivative, as in `tap_polynomials`, up to degree 5; zero if there is no such tap.

    It sums truncated powers from the nearer end of the B-spline, where they are few and hardly cancel.
    """
    upper = 2 * tap >= DEGREE
    piece = tl.where(upper, DEGREE - tap, tap)
    distance = tl.where(upper, fraction, 1 - fraction) + piece
    total = distance * 0
    binomial = 1.0
    for knot in tl.static_range(DEGREE // 2 + 1):
        term = binomial
        for power in tl.static_range(1, DEGREE - ORDER + 1):
            term = term * (1.0 / power) * (distance - knot)
        total += tl.where(piece >= knot, term, 0.0)
        binomial = binomial * ((knot - DEGREE - 1) / (knot + 1))
    if ORDER > DEGREE:
        total = total * 0
    elif ORDER == 1:
        total = tl.where(upper, total, -total)
    return total
