"""What shortens a process that registers once. It changes what is imported, so it is no part of the library."""

import sys
from importlib import import_module


def quick_start(ndim: int) -> None:
    """Import and compile what registering two images of `ndim` axes takes, in the fastest order."""
    from torchmi.kernels.head_start import head_start

    head_start(ndim)
    if "pydicom" not in sys.modules:
        # nibabel would load it and its decoders, to parse a NIfTI extension that we never read.
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import_module("nibabel")
        finally:
            del sys.modules["pydicom"]
