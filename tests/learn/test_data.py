import numpy as np
import PIL.Image
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmi import Grid, Image, InputError, save
from torchmi.learn import Augmentation, PairDataModule


def ramp(grid):
    """A function of the world, so that it is the same scene on any grid."""
    x, y = (grid.points() - torch.tensor(grid.centre).float()).unbind(-1)
    return Image((x + 2 * y).clamp(-12, 12), grid)


@pytest.fixture
def folder(tmp_path):
    """Six subjects with two scans each, of several shapes, voxel sizes and axis orders."""
    for subject in range(6):
        for kind, axes in {"T1": np.eye(2), "T2": np.array([[0, -0.5], [1.0, 0]])}.items():
            affine = np.eye(3)
            affine[:2] = np.column_stack([axes, [subject, 50]])
            grid = Grid((16 + subject, 18 if kind == "T1" else 40), affine)
            name = f"sub-{subject}_{kind}"
            save(ramp(grid), tmp_path / "images" / f"{name}.nii.gz")
            save(Image(ramp(grid).data > 0, grid), tmp_path / "masks" / f"{name}.nii")
            save(Image(np.full(grid.shape, subject + 1, np.uint8), grid), tmp_path / "labels" / f"{name}.nii")
    return tmp_path


def ready(images, **options):
    data = PairDataModule(images, **{"validation": 2, **options})
    data.setup()
    return data


def names(pairs):
    return [tuple(files.image.name.split(".")[0] for files in pair) for pair in pairs]


def drawn(data):
    return names(data.splits["train"]._draw(np.random.default_rng(seed)) for seed in range(200))


def test_different_grids_show_the_same_scene(folder):
    data = ready(folder / "images", spacing=1.0, batch_size=8)
    batch = next(iter(data.train_dataloader()))
    assert batch["fixed"].shape == (8, 1, *data.preparation.shape)
    both = batch["fixed_mask"] & batch["moving_mask"]
    assert 0.5 < both.float().mean() < 1
    assert (batch["fixed"] - batch["moving"])[both].abs().mean() < 0.005


def test_subjects_stay_on_one_side_and_labels_serve_validation_only(folder):
    data = ready(folder / "images", labels=folder / "labels")
    training = {name[:5] for pair in drawn(data) for name in pair}
    held_out = {name[:5] for pair in names(data.splits["validation"].listed) for name in pair}
    assert (len(training), len(held_out), training & held_out) == (4, 2, set())
    assert all(fixed[:5] != moving[:5] for fixed, moving in drawn(data))
    assert "fixed_labels" not in data.splits["train"][0]
    item = data.splits["validation"][0]
    assert {f"sub-{item[key].max() - 1}" for key in ("fixed_labels", "moving_labels")} == held_out


def test_paired_and_atlas(folder):
    assert all(
        (a[:5], a[6:], b[6:]) == (b[:5], "T1", "T2") for a, b in drawn(ready(folder / "images", pairing="paired"))
    )
    save(ramp(Grid((9, 11), np.eye(3))), folder / "atlas.nii")
    data = ready(folder / "images", atlas=folder / "atlas.nii", spacing=1.0)
    assert {fixed for fixed, _ in drawn(data)} == {"atlas"}
    assert data.preparation.shape == (9, 11)


def test_masks_hide_voxels(folder):
    item = ready(folder / "images", masks=folder / "masks", spacing=1.0).splits["train"][0]
    assert item["fixed"][item["fixed_mask"]].min() > 0.45
    assert not item["fixed"][~item["fixed_mask"]].any()


def test_transparent_pixels_are_hidden_and_set_no_range(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 100, (12, 12, 2), np.uint8)
    pixels[..., 1], pixels[:4] = 255, (255, 0)
    for name in "ab":
        PIL.Image.fromarray(pixels).save(tmp_path / f"{name}.png")
    item = ready(tmp_path, validation=0).splits["train"][0]
    assert item["fixed_mask"].sum() == item["moving_mask"].sum() == 8 * 12
    assert item["fixed"][item["fixed_mask"]].max() == 1


def test_rows_of_a_table_that_share_a_scan_or_subject_stay_together(folder):
    rows = [(0, 1, "a"), (1, 2, ""), (3, 3, "a"), (4, 5, "b")]
    lines = [f"images/sub-{a}_T1.nii.gz,images/sub-{b}_T1.nii.gz,{subject}" for a, b, subject in rows]
    (folder / "pairs.csv").write_text("\n".join(["fixed,moving,subject", *lines]))
    data = ready(folder / "pairs.csv", validation=1)
    assert sorted(len(part.listed) for part in data.splits.values()) == [1, 3]


def test_pairs_depend_on_their_number_alone(folder):
    options = {"augmentation": Augmentation(10, 2, 0.1, 0.5, (0,)), "pairs_per_epoch": 4}
    state = torch.get_rng_state()
    cached, uncached = (ready(folder / "images", cache_gigabytes=size, **options) for size in (1, 0))
    torch.testing.assert_close(list(cached.train_dataloader()), list(uncached.train_dataloader()))
    assert not torch.equal(cached.splits["train"][0]["moving"], cached.splits["train"][4]["moving"])
    assert torch.equal(state, torch.get_rng_state())


@given(st.integers(0, 999))
def test_augmentation_keeps_to_its_limits(seed):
    grid, random = Grid((9, 7), np.diag([2.0, 2.0, 1.0])), np.random.default_rng(seed)
    fixed, moving = Augmentation(rotation=15, shift=3, mirror=(1,)).move(grid, grid, random)
    turn = (moving.affine @ np.linalg.inv(fixed.affine))[:2, :2]
    assert np.linalg.det(turn) == pytest.approx(1)
    assert 0 < abs(np.degrees(np.arctan2(turn[1, 0], turn[0, 0]))) <= 15
    assert 0 < np.abs(moving.centre - grid.centre).max() <= 3
    curve = Augmentation(contrast=1).recolour(Image(torch.linspace(0, 1, 999)[None]), random).data
    assert (curve.min(), curve.max()) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (".", {}, "holds no images"),
        ("absent", {}, "no such folder or table"),
        ("images", {"validation": 6}, "none to train on"),
        ("images", {"validation": 1}, "two subjects in each split"),
        ("images", {"shape": (8, 8, 8)}, "is not 3-D"),
        ("images", {"pairing": "atlas"}, "need an atlas"),
        ("images", {"batch_size": 0}, "batch_size must be at least 1"),
        ("labels", {}, r"sub-\d_T1.nii: the image is constant"),
    ],
)
def test_bad_data_is_named(folder, images, options, message):
    with pytest.raises(InputError, match=message):
        ready(folder / images, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fixed,target\n", "no row names the columns"),
        ("fixed,moving\n", "no pairs"),
        ("fixed,moving\nimages/sub-0_T1.nii.gz,gone.nii\n", "line 2, moving: no such file"),
        ("fixed,moving\nimages/sub-0_T1.nii.gz\n", "line 2 has no moving image"),
    ],
)
def test_bad_tables_are_named(folder, text, message):
    (folder / "pairs.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        ready(folder / "pairs.csv")
