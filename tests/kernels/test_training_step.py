"""A training step, forward and backward, as an accelerator and the compiler see them."""

import os

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchmi
from torchmi.kernels import constants
from torchmi.kernels.parzen import portable
from torchmi.learn import AffineNetwork, VelocityNetwork
from torchmi.transforms import positions


def loss(moving, displacement, fixed, mask=None):
    return torchmi.mutual_information_loss(torchmi.warp(moving, displacement), fixed, mask)


class Launches(TorchDispatchMode):
    """Runs the portable kernels on meta tensors, which hold no values: a read from the device would raise."""

    count = uploads = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "torchmi":
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        self.count += not op.is_view
        self.uploads += op is torch.ops.aten._to_copy.default and args[0].is_cpu and str(kwargs.get("device")) == "meta"
        return op(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_a_step_launches_few_ops_and_reads_nothing_back(masked):
    moving, displacement, fixed = (torch.empty(2, channels, 96, 96, 96, device="meta") for channels in (1, 3, 1))
    leaves = moving.requires_grad_(), displacement.requires_grad_()
    # The first step uploads the constants.
    for _ in range(2):
        with Launches() as launches:
            torch.autograd.grad(loss(*leaves, fixed, fixed > 0 if masked else None), leaves)
    assert 100 < launches.count <= 500


GRID = torchmi.Grid((6, 5), np.diag([2.0, 3, 1]))


def flow_step(network, fixed, moving):
    velocity = network.using(torch.cat([fixed, moving], 1))
    field = torchmi.integrate(velocity.displacement(), 1)
    penalties = torchmi.diffusion_penalty(field, spacing=(1, 2)) + torchmi.bending_penalty(velocity)
    return loss(moving, field, fixed) + penalties + torchmi.jacobian_determinant(field).mean()


def network_step(network, fixed, moving):
    return torchmi.warp(moving, network(fixed, moving), 1).square().mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "build"),
    [
        (flow_step, lambda: torchmi.Velocity(GRID, 1)),
        (network_step, lambda: VelocityNetwork(2, (4, 4), 1)),
        (network_step, lambda: AffineNetwork(2, "rigid", (4,))),
    ],
    ids=["flow", "velocity", "affine"],
)
def test_a_whole_step_is_one_graph_and_uploads_nothing(step, build):
    torch.manual_seed(0)
    network, (fixed, moving) = build(), torch.rand(2, 2, 1, *GRID.shape)
    for weights in network.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    compiled = torch.compile(step, fullgraph=True, backend="eager")
    values = [function(network, fixed, moving.requires_grad_()) for function in (compiled, step)]
    torch.testing.assert_close(*((value, *torch.autograd.grad(value, moving)) for value in values))
    network.to("meta")
    fixed, moving = fixed.to("meta"), moving.detach().to("meta").requires_grad_()
    constants._uploaded.cache_clear()
    for is_first in (True, False):
        with Launches() as launches:
            step(network, fixed, moving).backward()
        assert bool(launches.uploads) == is_first


@pytest.mark.parametrize("refusal", [TypeError, RuntimeError])
def test_a_device_without_float64_is_told_by_trying(monkeypatch, refusal):
    def ones(*_, **__):
        raise refusal

    monkeypatch.setattr(torch, "ones", ones)
    monkeypatch.setattr(constants, "_widest", {})
    assert constants.widest_float(torch.device("xpu")) == torch.float32


def test_a_warp_between_grids_uploads_them_once_and_in_the_widest_float_there_is(monkeypatch):
    monkeypatch.setattr(positions, "widest_float", lambda device: torch.float32)
    moving, shift = torch.empty(1, 1, *GRID.shape, device="meta"), torchmi.Translation(2).to("meta")
    assert (
        positions.transformed(shift, GRID.shape, GRID, GRID, moving.dtype, moving.device).matrix.dtype == torch.float32
    )
    for _ in range(2):
        with Launches() as launches:
            torchmi.warp(moving, shift, 1, grid=GRID, moving_grid=GRID)
    assert launches.count and not launches.uploads


@pytest.mark.parametrize("padding", [0.5, "border", "mirror"])
def test_slopes_kept_for_one_channel_match_those_found_later_for_two(monkeypatch, padding):
    monkeypatch.setenv("TORCHMI_KERNELS", "portable")
    moving, *steps = torch.randn(4, 2, 1, 4, 5, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    steps[0].view(-1)[0] = torch.nan
    leaves = moving.requires_grad_(), torch.cat(steps, 1).requires_grad_()

    def derivatives(channels):
        warped = torchmi.warp(moving.expand(-1, channels, -1, -1, -1), leaves[1], padding=padding)[:, :1]
        first = torch.autograd.grad(warped, leaves, warped.detach(), retain_graph=True)
        (slopes,) = torch.autograd.grad(warped.nansum(), leaves[1], create_graph=True)
        return warped, *first, *torch.autograd.grad(slopes.square().sum(), leaves)

    found = derivatives(1)
    assert all(gradient.isfinite().all() for gradient in found[1:])
    torch.testing.assert_close(found, derivatives(2), equal_nan=True)


def test_a_float32_table_keeps_count_of_a_flat_background(monkeypatch):
    monkeypatch.setattr(portable, "widest_float", lambda device: torch.float32)
    monkeypatch.setattr(portable, "_CPU_CHUNK", portable._DEVICE_CHUNK)
    flat, mapping = torch.zeros(1, 300_000), torch.zeros(2, 1, 2)
    window = torch.tensor([1, 4, 1]) / 6
    table = portable.histogram(flat, flat, None, *mapping, 32, 32, 3)
    torch.testing.assert_close(table[0, :3, :3], 300_000 * window.outer(window), rtol=3e-5, atol=0)


@pytest.mark.slow
@pytest.mark.skipif("TORCHMI_TEST_INDUCTOR" not in os.environ, reason="compiles C++: set TORCHMI_TEST_INDUCTOR=1")
def test_inductor_matches_eager():
    moving, fixed, *steps = torch.rand(4, 2, 1, 9, 10, generator=torch.Generator().manual_seed(0))
    leaves = moving.requires_grad_(), torch.cat(steps, 1).requires_grad_()
    values = [function(*leaves, fixed) for function in (loss, torch.compile(loss, fullgraph=True))]
    eager, compiled = ((value, *torch.autograd.grad(value, leaves)) for value in values)
    torch.testing.assert_close(compiled, eager)
