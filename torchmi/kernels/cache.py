"""Where compiled kernels are kept between processes.

numba's own cache looks only at the file that a kernel is written in, and pip leaves it behind on an upgrade. Here
a file's name holds a digest of all the source that went into it, so machine code never outlives its source.
"""

import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^(?:from|import) (torchmi[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)


@functools.cache
def sources(file: Path) -> dict[Path, bytes]:
    """The text of a module, and of each module of this package that it imports, directly or not."""
    found = {file: file.read_bytes()}
    for module, names in _IMPORT.findall(found[file]):
        place = _ROOT.joinpath(*module.decode().split("."))
        for path in (place, *(place / name for name in re.findall(r"\w+", names.decode()))):
            if path.with_suffix(".py").is_file():
                found |= sources(path.with_suffix(".py"))
    return found


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


class KernelCache(FunctionCache):
    """One file for each signature and machine, so that processes that compile at once cannot mix theirs up."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        file = Path(function.__code__.co_filename)
        self._stem = f"{file.stem}.{function.__qualname__}-"
        self._release = self._stem + _digest(*sources(file).values())

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Running machine code needs numba's allocator only. The base class would load the whole compiler.
        rtsys.initialize(context)
        self._choose_file(signature, context.codegen())
        try:
            return self._load_overload(signature, context)
        except Exception:
            # A crash leaves empty or cut files, which fail to unpickle in many ways. Saving reads the index too.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._choose_file(signature, compiled.codegen)
        # A full disk costs the next process a compilation, and this one nothing.
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            self._save_overload(signature, compiled)
            for path in Path(self.cache_path).iterdir():
                if path.name.startswith(self._stem) and not path.name.startswith(self._release):
                    path.unlink()

    def _choose_file(self, signature: Any, codegen: Any) -> None:
        variant = repr((signature, codegen.magic_tuple(), numba.__version__, sys.version_info[:2]))
        name = f"{self._release}-{_digest(variant.encode())}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, source_stamp=name)
