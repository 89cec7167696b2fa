import gc
import locale
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import Phase, settings

NO_DATA = "needs the public images under TORCHMI_DATA"

# Shrinking an example of a whole registration takes many minutes.
_PHASES = Phase.explicit, Phase.generate
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=_PHASES)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    # Triton reads this when it is first imported.
    os.environ.setdefault("TRITON_INTERPRET", "1")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and idle OpenMP threads would spin against them.
    torch.set_num_threads(1)
    os.environ.setdefault("OMP_NUM_THREADS", "1")


# The imports leave millions of objects that every full collection would scan again.
gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


def pytest_unconfigure():
    # Triton's bindings would report their frozen objects as leaks.
    if "triton" in sys.modules:
        gc.unfreeze()


@pytest.fixture(autouse=True)
def same_locale():
    # SimpleITK resets the locale when a test writes DICOM, and later tests would read text as ASCII.
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture(scope="session")
def data(request):
    if not os.environ.get("TORCHMI_DATA"):
        pytest.skip(NO_DATA)
    folder = Path(request.config.invocation_params.dir, Path(os.environ["TORCHMI_DATA"]).expanduser())
    assert folder.is_dir(), f"TORCHMI_DATA is no folder: {folder}"
    return folder


def pytest_terminal_summary(terminalreporter):
    count = sum(NO_DATA in str(report.longrepr) for report in terminalreporter.stats.get("skipped", ()))
    advice = " Set TORCHMI_DATA to run them; see docs/data.md." if count else ""
    terminalreporter.write_line(f"Tests skipped for want of data: {count}.{advice}", yellow=bool(count))


@pytest.fixture(params=["fused", "portable"])
def implementation(request, monkeypatch):
    monkeypatch.setenv("TORCHMI_KERNELS", request.param)
    return request.param


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
