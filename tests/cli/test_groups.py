import csv
import json
import shutil
from pathlib import Path

import distributed
import numpy as np
import pytest

import torchmi
from tests.groups.scenes import picture, sections_of, texture, tiles_of
from torchmi.cli.groups import in_order
from torchmi.cli.main import main
from torchmi.groups import members, overlaps
from torchmi.groups.stage import fiji_text, read_listing

SCENE = texture((150, 210)).clip(0, 255).astype(np.uint8)
TILES, STAGE, TRUTH = tiles_of(SCENE, (2, 2))
STORED = Path(__file__).parents[1] / "stored/group-1"


def stitch(home, output, *flags):
    return main(["stitch", str(home / "TileConfiguration.txt"), "-o", str(output), "--no-report", *flags])


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix not in (".npz", ".txt", ".tif"))
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Four tiles and one that is damaged, with their mosaic in `plain`."""
    home, names = tmp_path_factory.mktemp("tiles"), [f"t{index}.png" for index in range(5)]
    for name, tile in zip(names, TILES, strict=False):
        torchmi.save(tile, home / name)
    (home / names[4]).write_bytes(b"\x89PNG, but no more")
    (home / "TileConfiguration.txt").write_text(fiji_text(names, np.vstack([STAGE, [112, 0]])))
    assert stitch(home, home / "plain") == 2
    return home


def test_a_mosaics_folder(home, tmp_path, capsys):
    with (home / "plain/images.csv").open() as stream:
        assert [(row["folder"], row["status"]) for row in csv.DictReader(stream)][3:] == [("t3", "ok"), ("", "failed")]
    mosaic, (x, y) = np.array(torchmi.load(home / "plain/mosaic.ome.tif")), TRUTH.min(0)
    assert np.abs(mosaic[7:130, 7:130].astype(int) - SCENE[y + 7 : y + 130, x + 7 : x + 130]).max() <= 2
    listing = read_listing(home / "plain/TileConfiguration.registered.txt")
    assert listing.files[3].samefile(home / "t3.png")
    np.testing.assert_allclose(listing.positions, TRUTH - [x, y], atol=0.1)
    back = torchmi.apply(home / "plain/t3", home / "plain/mosaic.ome.tif", inverse=True)
    assert np.abs(np.array(back) - np.array(TILES[3]))[2:-2, 2:-2].max() < 3
    assert main(["apply", str(home / "plain"), str(home / "t3.png"), "-o", str(tmp_path / "a.tif")]) == 2
    assert "name the folder of one" in capsys.readouterr().err


def test_an_interrupted_run_resumes_to_the_same_files_in_little_memory(home, tmp_path, monkeypatch):
    calls = []

    def _link(*arguments, original=overlaps._link):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(overlaps, "_link", _link)
    monkeypatch.setattr(members, "_MOST_KEPT_BYTES", 1)
    assert [stitch(home, tmp_path) for _ in range(3)] == [130, 2, 2] and len(calls) == 6 + 1
    assert contents(tmp_path) == contents(home / "plain")
    np.testing.assert_array_equal(*(torchmi.load(each / "mosaic.ome.tif") for each in (tmp_path, home / "plain")))


@pytest.mark.slow
def test_a_dask_cluster(home, tmp_path):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    bare = {"processes": False, "protocol": "tcp://", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **bare) as cluster:
        assert stitch(home, tmp_path, "--scheduler", cluster.scheduler_address) == 2
    assert contents(tmp_path) == contents(home / "plain")


@pytest.mark.parametrize("name", ["group.json", "images.csv", "mosaic.ome.tif", "t0/transform.tfm"])
def test_a_users_own_file_is_never_touched(home, tmp_path, capsys, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    assert stitch(home, tmp_path, "--overwrite") == 2 and "never replaced" in capsys.readouterr().err
    assert contents(tmp_path).keys() <= {Path(name)} and (tmp_path / name).read_text() == "{}"


def test_a_stored_group_is_applied_and_only_replaced_on_request(home, tmp_path, capsys):
    folder = shutil.copytree(STORED, tmp_path / "out")
    np.testing.assert_allclose(torchmi.apply_to_points(folder / "1", [0, 0], points_in="moving"), [5, 3], atol=0.05)
    assert stitch(home, folder) == 2 and "holds a group already" in capsys.readouterr().err
    assert stitch(home, folder, "--overwrite") == 2 and contents(folder) == contents(home / "plain")
    record = json.loads((folder / "group.json").read_text())
    (folder / "group.json").write_text(json.dumps(record | {"format": 2}))
    assert stitch(home, folder, "--overwrite") == 2 and "upgrade" in capsys.readouterr().err


def test_numbers_in_names_count_as_numbers():
    with pytest.warns(UserWarning, match="2 before 10"):
        assert [each.stem for each in in_order(["s1.png", "s10.png", "s2.png"])] == ["s1", "s2", "s10"]
    assert [each.stem for each in in_order(["s2.png", "s10.png", "s1.png"])] == ["s2", "s10", "s1"]


@pytest.mark.slow
def test_sections_a_template_and_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name, section in zip(("s9", "s10", "s11"), sections_of(3)[0], strict=True):
        torchmi.save(picture(section.astype(np.uint8)), f"in/{name}.png")
        torchmi.save(picture((section > 120).astype(np.uint8)), f"{name}.png")
    assert main(["sections", "in", "-o", "a", "--spacing", "4nm", "--thickness", "50nm", "--no-report"]) == 0
    assert main(["apply", "a/s10", "in/s10.png", "-o", "one.tif"]) == 0
    stack = torchmi.load("a/sections.tif")
    np.testing.assert_allclose(stack.grid.spacing, [5e-5, 4e-6, 4e-6])
    np.testing.assert_allclose(np.array(stack)[1, 9:-9, 9:-9], np.array(torchmi.load("one.tif"))[9:-9, 9:-9], atol=0.6)

    assert main(["template", "in", "-o", "b", "--transform", "rigid", "--rounds", "1", "--no-report"]) == 0
    template, warped = (np.array(torchmi.load(f"b/{name}.tif"))[20:60, 20:60] for name in ("template", "s10/warped"))
    assert np.abs(template - warped).mean() < 3

    atlases = ["--images", "in/s9.png", "in/s11.png", "--labels", "s9.png", "s11.png"]
    assert main(["segment", "in/s10.png", *atlases, "-o", "c", "--transform", "rigid"]) == 0
    fused, own = (np.array(torchmi.load(name))[15:65, 15:65] for name in ("c/labels.tif", "s10.png"))
    assert np.mean(fused == own) > 0.9 and Path("c/report.png").exists()
