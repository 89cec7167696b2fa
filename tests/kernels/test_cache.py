"""Compiled kernels are reused until any source that went into them changes."""

import importlib.util
import sys
from pathlib import Path

import pytest

from torchmi.kernels import cache
from torchmi.kernels.interpolate import cpu

KERNEL = """
from torchmi.kernels.runtime import kernel
from torchmi.middle import (
    FACTOR,
)

@kernel
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a release whose kernel takes a constant from two imports away, and imports it as a new process would."""
    package = tmp_path / "torchmi"
    package.mkdir()
    monkeypatch.setattr(cache, "_ROOT", tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache.numba.config, "CACHE_DIR", "")

    def release(factor, unrelated=""):
        cache.sources.cache_clear()
        texts = {"deep": f"FACTOR = {factor}", "middle": "from torchmi.deep import FACTOR", "top": KERNEL}
        for name, text in {"other": unrelated, **texts}.items():
            (package / f"{name}.py").write_text(text)
            spec = importlib.util.spec_from_file_location(f"torchmi.{name}", package / f"{name}.py")
            monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        return module.scaled

    yield release
    cache.sources.cache_clear()


def test_an_upgrade_of_a_helper_compiles_again_and_any_other_does_not(install, tmp_path):
    assert install(2)(5) == 10
    same = install(2, unrelated="x = 1")
    assert same(5) == 10 and same.stats.cache_hits and not same.stats.cache_misses
    assert install(3)(5) == 15
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_a_kernel_depends_on_the_helpers_it_reaches_and_on_no_others():
    names = {path.relative_to(cache._ROOT / "torchmi/kernels").as_posix() for path in cache.sources(Path(cpu.__file__))}
    assert {"interpolate/cpu.py", "interpolate/cpu_point.py", "simd.py", "bspline.py", "runtime.py"} <= names
    assert not any(name.startswith(("parzen", "filters")) for name in names)


@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbc", 0), ("*.nbc", 100)])
def test_a_cache_file_that_was_cut_short_is_made_again(install, tmp_path, pattern, kept):
    install(2)(5)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:kept])
    assert install(2)(5) == 10
    again = install(2)
    assert again(5) == 10 and again.stats.cache_hits
