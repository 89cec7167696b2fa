"""The Triton kernels against the portable ones: on a GPU if there is one, and else under Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch

import torchmi
from torchmi.kernels import choice
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.local.op import local_correlation

pytest.importorskip("triton")

from torchmi.kernels import gpu

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
# The interpreter computes in NumPy, also in the lanes that are masked.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")]


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(DEVICE)


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that were launched."""
    names, launch = [], gpu.launch
    monkeypatch.setattr(gpu, "launch", lambda f, *a, **k: (names.append(f.__name__), launch(f, *a, **k)))
    monkeypatch.setattr(choice, "faults", {})
    monkeypatch.setattr(choice, "refusals", {})
    monkeypatch.setenv("TORCHMI_KERNELS", "triton")
    return names


@pytest.fixture
def agree(monkeypatch, launches):
    """Compares a function's results and gradients, and that just the expected kernels made them."""

    def run(function, inputs):
        results = function(*inputs)
        first, *others = results if isinstance(results, tuple) else (results,)
        leaves = [x for x in inputs if x is not None and x.requires_grad]
        return first, *others, *(torch.autograd.grad(first, leaves, noise(*first.shape).to(first)) if leaves else ())

    def compare(kernels, function, *inputs, self_check=True):
        if not self_check:
            monkeypatch.setattr(choice, "_checked", MagicMock(__contains__=lambda *_: True))
        found = run(function, inputs)
        assert not choice.faults and set(launches) == set(kernels.split())
        monkeypatch.setenv("TORCHMI_KERNELS", "portable")
        assert choice.disagreement(found, run(function, inputs)) < 2e-5

    return compare


@pytest.mark.parametrize(
    ("shape", "bins", "degree", "mask"),
    [((1, 2, 3, 5, 9), (33, 7), 3, "soft"), ((2, 1, 7, 11), 32, 5, "hard"), ((1, 1, 65), 4, 2, None)],
)
def test_histogram(agree, shape, bins, degree, mask):
    input, target, chance = noise(3, *shape)
    if mask:
        input[chance < 0.1], target[chance < 0.2] = torch.nan, torch.inf
    weights = {"soft": (chance - 0.3).requires_grad_(), "hard": chance > 0.3, None: None}[mask]
    histogram = partial(torchmi.joint_histogram, bins=bins, degree=degree, intensity_range=((0.1, 0.8), None))
    agree(
        "_accumulate _differentiate",
        histogram,
        input.requires_grad_(),
        target.requires_grad_(),
        weights,
        self_check=mask == "soft",
    )


def test_a_long_row_is_counted_in_parts(agree, monkeypatch):
    monkeypatch.setattr("torchmi.kernels.parzen.gpu._SPAN", 128)
    agree("_accumulate", partial(torchmi.joint_histogram, bins=5, degree=0), *noise(2, 2, 1, 259))


def test_a_nan_spoils_its_own_item_only(launches):
    input, target = noise(2, 2, 1, 9)
    input[0, 0, 3] = torch.nan
    losses = torchmi.mutual_information_loss(input, target, intensity_range=(0, 1), reduction="none")
    assert losses.isnan().flatten().tolist() == [True, False] and launches


@pytest.mark.parametrize(
    ("shape", "degree", "padding"),
    [((1, 1, 3, 2, 23), 3, 0.5), ((2, 2, 5, 1), 1, "border"), ((1, 1, 4, 3), 2, "mirror"), ((1, 1, 7), 5, "zeros")],
)
def test_warp_by_a_displacement(agree, shape, degree, padding):
    displacement = ((6 * noise(shape[0], len(shape) - 2, *shape[2:]) - 3) * 4).round() / 4
    displacement.view(-1)[:3] = torch.tensor([torch.nan, torch.inf, -1e30])
    warp = partial(torchmi.warp, degree=degree, padding=padding, return_mask=True)
    inputs = noise(*shape).requires_grad_(), displacement.requires_grad_()
    agree("_visit" + " _convolve" * (degree > 1), warp, *inputs, self_check=len(shape) == 3)


def test_warp_by_a_matrix_with_64_bit_offsets(agree, monkeypatch):
    monkeypatch.setattr(gpu, "WIDE_FROM", 0)
    layer = torchmi.Affine(2).to(DEVICE)
    inputs = noise(1, 2, 6, 7).requires_grad_(), (0.2 * noise(2, 6)).requires_grad_()
    agree(
        "_visit _convolve",
        lambda moving, weights: torchmi.warp(moving, layer.using(weights)),
        *inputs,
        self_check=False,
    )


def test_prefilter_of_a_pyramid(agree):
    agree("_convolve", lambda voxels: prefilter(voxels, 7, 2), noise(2, 1, 70).requires_grad_())


@pytest.mark.parametrize(("shape", "radii", "masked"), [((1, 3, 4, 11), [1, 0, 2], True), ((2, 5, 2), [1, 0], False)])
def test_local_correlation(agree, shape, radii, masked):
    input, other, chance = noise(3, *shape)
    target, units = (input + other / 2).requires_grad_(), 0.5 + noise(shape[0], 2, 2)
    mask = chance - 0.1 if masked else None
    input = input.masked_fill(chance < 0.1 * masked, torch.nan).requires_grad_()
    correlate = partial(local_correlation, units=units, radii=radii, floor=1e-3)
    agree("_multiply _sum_along _score _combine", correlate, input, target, mask, self_check=masked)


def test_second_derivatives_go_to_the_portable_kernels(agree):
    def gradient(moving, displacement):
        loss = torchmi.mutual_information_loss(torchmi.warp(moving, displacement, 2), moving, bins=6)
        return torch.autograd.grad(loss, displacement, create_graph=True)[0]

    inputs = noise(1, 1, 9), (noise(1, 1, 9) - 0.5).requires_grad_()
    agree("_visit _convolve _accumulate _differentiate", gradient, *inputs, self_check=False)


def test_float64_goes_to_the_portable_kernels(agree):
    moving, displacement = noise(2, 1, 1, 9).double()
    agree("", lambda *pair: torchmi.mutual_information_loss(torchmi.warp(*pair), moving), moving, displacement)


def test_deterministic_mode_launches_no_atomics(launches):
    moving, displacement = noise(2, 1, 1, 9)
    warped = torchmi.warp(moving.requires_grad_(), displacement, 1).sum()
    (expected,) = torch.autograd.grad(warped, moving, retain_graph=True)
    before = len(launches)
    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(torch.autograd.grad(warped, moving)[0], expected)
    finally:
        torch.use_deterministic_algorithms(False)
    assert before == len(launches) > 1


@pytest.mark.parametrize("fault", ["differs from the portable kernel", "no C compiler"])
def test_a_faulty_kernel_gives_one_warning_and_the_right_answer(launches, monkeypatch, fault):
    def launch(function, programs, source, target, *sizes, **constants):
        if "compiler" in fault:
            raise RuntimeError(f"a long log\n{fault}")
        target.copy_(source)

    monkeypatch.setattr(gpu, "launch", launch)
    monkeypatch.setattr(choice, "_checked", set())
    moving = noise(1, 1, 5, 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            torch.testing.assert_close(torchmi.warp(moving, moving.new_zeros(1, 2, 5, 6)), moving)
    assert len(caught) == 1 and fault in str(caught[0].message) and "torchmi check" in str(caught[0].message)


def test_one_bad_launch_leaves_other_calls_to_triton(launches, monkeypatch):
    def launch(function, programs, source, *others, **constants):
        if source.shape[-1] == 11:
            raise RuntimeError("out of resources")
        record(function, programs, source, *others, **constants)

    record = gpu.launch
    monkeypatch.setattr(gpu, "launch", launch)
    with pytest.warns(RuntimeWarning, match="for such calls.*out of resources") as caught:
        for _ in range(2):
            torch.testing.assert_close(prefilter(noise(11) * 0 + 1, 3, 1), noise(11) * 0 + 1)
    launches.clear()
    prefilter(noise(12), 3, 1)
    assert launches == ["_convolve"] and len(caught) == 1


def test_the_kernels_compile_for_three_gpus():
    script = Path(__file__).with_name("compile_triton.py")
    subprocess.run(
        [sys.executable, script],
        env={**os.environ, "TRITON_INTERPRET": "0", "TRITON_DISABLE_LINE_INFO": "1"},
        check=True,
    )
