"""Compile the Triton kernels for GPUs that need not be there, and look at what the interpreter cannot show.

python tests/kernels/compile_triton.py [--all]

It prints each kernel's registers and shared memory, and fails on spilled registers, on TF32, and on an atomic
operation outside the gradient in the coefficients. Without --all it takes one variant of each kernel.
"""

import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from torchmi.kernels import gpu
from torchmi.kernels.filters.gpu import prefilter
from torchmi.kernels.interpolate.gpu import nearest, pull_back, sample
from torchmi.kernels.local.gpu import correlate
from torchmi.kernels.parzen.gpu import adjoint, histogram

TARGETS = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]
# What a block gets on every GPU without asking.
SHARED_MEMORY = 48 * 1024
VOLUME, PICTURE = (3, torch.float32, torch.float32), (2, torch.float64, None)
VARIANTS = [
    (histogram, torch.bool, 3),
    (adjoint, torch.float32, 3, True, True, True),
    (sample, PICTURE, 1, 2),
    (pull_back, VOLUME, 3, 0, True, True),
    (prefilter, True),
    (correlate, torch.bool, True),
]
MORE_VARIANTS = [
    *[(histogram, *variant) for variant in [(None, 0), (None, 3), (torch.float32, 5)]],
    *[(adjoint, weights, degree, True, False, False) for weights, degree in [(None, 1), (torch.bool, 5)]],
    *[(sample, VOLUME, degree, degree % 3) for degree in (0, 1, 3, 5)],
    (pull_back, (1, torch.float64, torch.float32), 2, 2, True, False),
    (pull_back, VOLUME, 5, 1, False, True),
    (nearest, VOLUME, 0),
    (prefilter, False),
    (correlate, None, False),
    (correlate, torch.float32, True),
]
compiled = set()


def registers(kernel):
    """The registers of one thread, and how much does not fit them."""
    if "amdgcn" in kernel.asm:
        text, patterns = kernel.asm["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.vgpr_spill_count:\s+(\d+)")
    else:
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
            tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
            text = subprocess.check_output([tool, "--dump-resource-usage", binary], text=True)
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    return [int(re.search(pattern, text)[1]) for pattern in patterns]


def compile_instead(function, programs, *arguments, **constants):
    given = dict(zip(function.arg_names, arguments, strict=False))
    constants |= {name: None for name, value in given.items() if value is None}
    signature = {name: "constexpr" if name in constants else mangle_type(given[name]) for name in function.arg_names}
    # Triton gives a size 64 bits if it needs them, unless it is annotated.
    assert all(each.is_constexpr or not each.annotation for each in function.params)
    if gpu.WIDE_FROM == 0:
        signature |= {name: "i64" for name in ("count", "length", "stride") if name in signature}
    if (key := repr((function, signature, constants))) in compiled:
        return
    compiled.add(key)
    for target in TARGETS:
        kernel = triton.compile(
            ASTSource(function, signature, constants), target=target, options={"enable_fp_fusion": True}
        )
        (used, spilled), shared = registers(kernel), kernel.metadata.shared
        print(f"{function.__name__:15}{target.arch!s:8}{used:4} registers,{spilled:4} spilled,{shared:6} bytes shared")
        assert not spilled and shared <= SHARED_MEMORY
        assert not re.search(r"\.tf32|_xf32", kernel.asm.get("ptx") or kernel.asm["amdgcn"])
        assert ("tt.atomic" in kernel.asm["ttir"]) == (given.get("spread") is not None)


if __name__ == "__main__":
    gpu.launch = compile_instead
    widths = itertools.cycle([gpu.WIDE_FROM, gpu.WIDE_FROM, 0])
    for kernel, *variant in VARIANTS + MORE_VARIANTS * ("--all" in sys.argv):
        gpu.WIDE_FROM = next(widths)
        kernel.run(*kernel.example(torch.Generator(), *variant))
