"""`apply` tile by tile, at other resolutions, and on annotations."""

import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from skimage.measure import block_reduce

import torchmi
from tests.cli.test_workers import cluster
from tests.io.slides import shrink_limits, texture, write_json, write_slide
from torchmi import InputError
from torchmi.cli.main import main
from torchmi.io.pictures import picture_grid, with_pixel_size
from torchmi.io.tiled import writer
from torchmi.io.tiled.canvas import Canvas
from torchmi.results.tiles import TileWarp
from torchmi.workflows.workers import on_cluster

TURN = np.array([[0.90137, -0.30071, 25.3123], [0.35029, 1.05093, -14.2171], [0, 0, 1]])
SHAPE = (120, 150)


@pytest.fixture
def small_limits(monkeypatch):
    shrink_limits(monkeypatch)


def bent(layer, size=3.0):
    weights = np.random.default_rng(0).normal(size=layer.weights.shape)
    weights = ndimage.gaussian_filter(weights, [0, *[len(weights[0]) / 15] * layer.ndim])
    return layer.using(torch.from_numpy(size * weights / weights.std()).float())


def transforms():
    grid, turn = picture_grid(SHAPE), torchmi.Affine.from_matrix(TURN)
    spline, flow = bent(torchmi.FreeForm(grid, 30)), bent(torchmi.Velocity(grid), 2)
    return {
        "affine": (TURN, {}),
        "degree 5": (TURN, {"degree": 5, "fill": 7}),
        "homography": (TURN + np.outer([0, 0, 1], [2e-3, -1e-3, 0]), {}),
        "horizon in view": (TURN + np.outer([0, 0, 1], [-8.1e-3, 0, 0]), {"degree": 1}),
        "reduction": (np.diag([4.1, 4.1, 1]), {"antialias": True}),
        "spline": (torchmi.Chain(spline, turn), {}),
        "spline's inverse": (spline, {"inverse": True, "reference": grid}),
        "flow's inverse": (torchmi.Chain(flow, turn), {"inverse": True, "reference": grid}),
        "chain": ([flow, TURN, spline], {}),
        "labels": (torchmi.Chain(spline, turn), {"labels": True}),
    }


@pytest.mark.parametrize("kind", transforms())
def test_tiles_give_what_the_whole_image_does(tmp_path, monkeypatch, kind):
    transform, options = transforms()[kind]
    pixels = np.stack([texture(SHAPE, seed) for seed in range(2)])
    pixels[0, 40:50, 60:70] = pixels[0, 40:50, 60:70] if "labels" in options else 0
    path = write_slide(tmp_path / "a.ome.tif", pixels, axes="CYX")
    expected = torchmi.apply(transform, path, **options)
    shrink_limits(monkeypatch)
    written = torchmi.load(torchmi.apply(transform, path, output=tmp_path / "b.ome.tif", **options), channel="all")
    for found in (written, torchmi.apply(transform, path, **options)):
        assert found.channels == expected.channels and found.grid.matches(expected.grid)
        np.testing.assert_allclose(found, expected, atol=0 if "labels" in options else 0.02)


def test_a_streamed_volume_is_scipy_s_in_its_own_dtype(tmp_path, small_limits):
    voxels, matrix = (100 * texture((20, 50, 60))).astype("u2"), np.eye(4)
    matrix[:3] = [[0.98, 0.1, 0.05, 1.3], [-0.1, 1.0, 0.2, 2.1], [0.03, 0.02, 1.0, -1.2]]
    path = write_slide(tmp_path / "a.ome.tif", voxels, axes="ZYX")
    found = np.asarray(torchmi.load(torchmi.apply(matrix, path, output=tmp_path / "b.ome.zarr", fill=0)))
    expected = ndimage.affine_transform(voxels.astype(float), matrix[[2, 1, 0, 3]][:, [2, 1, 0, 3]], mode="mirror")
    assert found.dtype == np.uint16 and 0.6 < (found > 0).mean() < 0.95
    np.testing.assert_allclose(found[found > 0], expected[found > 0], atol=0.6)


def test_a_series_is_streamed_with_a_matrix_for_each_time_point(tmp_path, small_limits):
    frames = np.random.default_rng(0).integers(1, 9, (3, 2, 70, 80), "u1")
    shifts = np.stack([np.eye(3) + np.outer([step, 0, 0], [0, 0, 1]) for step in (0, 5, 10)])
    path = write_slide(tmp_path / "a.ome.tif", frames, axes="TCYX")
    found = tifffile.imread(torchmi.apply(shifts, path, output=tmp_path / "b.ome.tif", labels=True))
    for frame, step in enumerate((0, 5, 10)):
        np.testing.assert_array_equal(found[frame, ..., : 80 - step], frames[frame, ..., step:])


def test_the_command_resumes_only_the_same_work(tmp_path, small_limits, monkeypatch, set_threads):
    set_threads(1)
    path, made, make = write_slide(tmp_path / "a.ome.tif", texture(SHAPE)), [], TileWarp.__call__

    def counted(self, box):
        made.append(box)
        if len(made) in (3, 6):
            raise KeyboardInterrupt
        return make(self, box)

    monkeypatch.setattr(TileWarp, "__call__", counted)
    command = ["apply", str(tmp_path / "m.txt"), str(path), "-o", str(tmp_path / "b.ome.zarr")]
    for matrix in (np.eye(3), TURN):
        np.savetxt(tmp_path / "m.txt", matrix)
        assert main(command) == 130 and not (tmp_path / "b.ome.zarr").exists()
    assert main(command) == 0 and len(made) == 3 + 3 + 4
    np.testing.assert_allclose(torchmi.load(tmp_path / "b.ome.zarr"), torchmi.apply(TURN, path), atol=0.01)
    assert main(command) == 2 and main([*command, "--overwrite"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ome.tif", "b.ome.zarr", "m.txt"]


@pytest.mark.slow
def test_a_cluster_finishes_the_image_after_a_worker_is_killed(tmp_path, small_limits, monkeypatch):
    pixels = texture(SHAPE)
    path, died = write_slide(tmp_path / "a.ome.tif", pixels), tmp_path / "died"
    np.savetxt(tmp_path / "m.txt", TURN)

    def killing(tasks, **where):
        def fatal(threads, task=tasks[0]):
            if not died.exists():
                died.write_text(str(os.getpid()))
                os.kill(os.getpid(), 9)
            return task(threads)

        return on_cluster({**tasks, 0: fatal}, **where)

    monkeypatch.setattr("torchmi.workflows.workers.on_cluster", killing)
    with cluster(threads_per_worker=1) as address:
        assert (
            main(
                [
                    "apply",
                    str(tmp_path / "m.txt"),
                    str(path),
                    "-o",
                    str(tmp_path / "b.ome.zarr"),
                    "--scheduler",
                    address,
                ]
            )
            == 0
        )
    assert int(died.read_text()) != os.getpid()
    np.testing.assert_allclose(torchmi.load(tmp_path / "b.ome.zarr"), torchmi.apply(TURN, path), atol=0.01)


def test_a_failed_task_leaves_no_output(tmp_path, small_limits):
    write = partial(writer.write_tiled, tmp_path / "a.zarr", Canvas(picture_grid(SHAPE), np.dtype("u1")), np.zeros)
    with pytest.raises(InputError, match="out of memory"):
        write(run=lambda tasks: [(0, MemoryError())])
    assert not list(tmp_path.iterdir())


def shifted(shape=(60, 80), microns=None, by=(6.0, -4.0)):
    """A result in which the moving picture shows everything so many pixels further on."""
    grid = with_pixel_size(picture_grid(shape), microns and np.full(2, microns / 1000))
    matrix, image = np.eye(3), torchmi.Image(np.zeros(shape), grid)
    matrix[:2, 2] = np.multiply(by, microns / 1000 if microns else 1)
    return torchmi.Result(torchmi.Affine.from_matrix(matrix), image, image)


@pytest.mark.parametrize("microns", [None, 4.0])
def test_a_result_of_thumbnails_is_scaled_to_the_whole_pictures(tmp_path, microns):
    scene = texture((240, 320))
    tifffile.imwrite(tmp_path / "a.tif", scene)
    with pytest.warns(UserWarning, match="another resolution"):
        found = torchmi.apply(shifted(microns=microns), tmp_path / "a.tif", reference=tmp_path / "a.tif")
    np.testing.assert_allclose(found.data[16:, :-24], scene[:-16, 24:], atol=0.01)
    with pytest.raises(InputError, match="differ in the resolution"):
        torchmi.apply([shifted(), shifted((240, 320))], tmp_path / "a.tif")


def test_a_thumbnail_serves_as_a_mask_and_its_result_as_a_start(tmp_path):
    scene = texture((256, 344))
    paths = [tmp_path / name for name in ("a.tif", "b.tif", "mask.tif")]
    for path, pixels in zip(
        paths, (scene[:240, 24:], scene[16:, :320], np.arange(80) < np.full((60, 1), 40)), strict=True
    ):
        tifffile.imwrite(path, pixels)
    shifted().save(tmp_path / "out", report=False)
    with pytest.warns(UserWarning, match="another resolution"):
        result = torchmi.register(
            *paths[:2], "translation", initial=tmp_path / "out", search="none", fixed_mask=paths[2]
        )
    np.testing.assert_allclose(result.matrix[:2, 2], [24, -16], atol=0.05)
    assert result.plan["unmasked"][0] == pytest.approx(0.5, abs=0.01)


def test_points_in_pixels_are_converted_or_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shifted(microns=0.5).save("mm", report=False)
    shifted().save("px", report=False)
    tifffile.imwrite("whole.tif", np.zeros((240, 320), "u1"))

    def moved(result, point, *flags):
        Path("in.csv").write_text(f"x,y\n{point[0]},{point[1]}\n")
        if main(["apply", result, "in.csv", "--points-in", "fixed", "-o", "to.csv", "--overwrite", *flags]):
            return capsys.readouterr().err
        return np.loadtxt("to.csv", delimiter=",", skiprows=1).tolist()

    assert moved("mm", (30, 20), "--spacing", "pixels") == moved("mm", (30, 20), "--spacing", "0.5um") == [36, 16]
    assert moved("mm/transform.tfm", (30, 20), "--spacing", "pixels") == [36, 16]
    assert moved("px", (300, 200), "--marked-on", "whole.tif", "--reference", "whole.tif") == [324, 184]
    assert "--spacing pixels" in moved("mm", (30, 20))
    assert "--marked-on" in moved("px", (300, 200))
    assert "counted in pixels" in moved("px", (30, 20), "--spacing", "1um")


def features(offset=(0, 0)):
    def at(*points):
        return np.add(points, offset).tolist()

    ring = at([10, 10], [70, 10], [70, 50], [10, 10])
    cell = {"type": "Polygon", "coordinates": [ring, at([40, 15], [50, 15], [50, 20], [40, 15])]}
    parts = [{"type": "Point", "coordinates": at([3.5, 8])[0]}, {"type": "MultiPolygon", "coordinates": [[ring]]}]
    properties = {"name": "Tumör", "classification": {"name": "Stroma", "color": [1, 2, 3]}, "coordinates": [1, 2]}
    nucleus = {"type": "LineString", "coordinates": at([20, 20], [30, 25])}
    return [
        {"type": "Feature", "id": "a", "geometry": cell, "nucleusGeometry": nucleus, "properties": properties},
        {"type": "Feature", "geometry": {"type": "GeometryCollection", "geometries": parts}, "properties": {}},
        {"type": "Feature", "geometry": None, "properties": None},
    ]


@pytest.mark.parametrize("microns", [None, 0.25])
def test_annotations_move_in_pixels_and_keep_everything_else(tmp_path, microns):
    shifted(microns=microns).save(tmp_path / "out", report=False)
    path = write_json(tmp_path / "a.geojson", {"type": "FeatureCollection", "features": features()})
    assert main(["apply", str(tmp_path / "out"), str(path), "-o", str(tmp_path / "b.geojson")]) == 0
    assert json.loads((tmp_path / "b.geojson").read_text())["features"] == features((-6, 4))
    listed = write_json(tmp_path / "a.json", features())
    back = torchmi.apply(tmp_path / "out/transform.tfm", listed, inverse=True, output=tmp_path / "c.json")
    assert json.loads(back.read_text()) == features((6, -4))


def test_annotations_count_from_a_pixel_s_corner_and_bend_with_a_deformation(tmp_path):
    path = write_json(tmp_path / "a.geojson", {"type": "LineString", "coordinates": [[0.5, 60.5], [149.5, 60.5]]})

    def moved(transform):
        return np.array(
            json.loads(torchmi.apply(transform, path, inverse=True, output=tmp_path / "b.json").read_text())[
                "coordinates"
            ]
        )

    assert moved(np.diag([2.0, 2.0, 1.0])).tolist() == [[0.5, 120.5], [298.5, 120.5]]
    spline = bent(torchmi.FreeForm(picture_grid(SHAPE), 30), 6)
    true = spline(torch.tensor([[x, 60.0] for x in range(150)])).numpy() + 0.5
    line = moved(spline)
    assert np.ptp(true[:, 1]) > 4 and np.abs(np.interp(true[:, 0], *line.T) - true[:, 1]).max() < 0.7


@pytest.mark.parametrize("content", [{"type": "Polygon", "coordinates": [[1, 2]]}, {"type": "Circle"}, [3]])
def test_what_is_not_geojson_is_refused(tmp_path, content):
    with pytest.raises(InputError, match="a.geojson: (it is not GeoJSON|the coordinates of a Polygon)"):
        torchmi.apply(np.eye(3), write_json(tmp_path / "a.geojson", content), output=tmp_path / "b.geojson")


def test_a_result_of_a_coarse_level_holds_at_full_resolution(tmp_path):
    scene = texture((272, 344), widths=(5,))
    paths = [
        write_slide(tmp_path / f"{n}.ome.tif", each) for n, each in enumerate((scene[:256, 24:], scene[16:, :320]))
    ]
    flags = ["--level", "2", "--transform", "translation", "--no-report"]
    assert main(["register", *map(str, paths), "-o", str(tmp_path / "out"), *flags]) == 0
    np.testing.assert_allclose(
        torchmi.apply(tmp_path / "out", paths[1], reference=paths[0]).data[20:, :290], scene[20:256, 24:314], atol=1
    )
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out/warped.tif")[5:, :70], block_reduce(scene[20:256, 24:304], 4, np.mean), atol=1
    )
    assert main(["register", *map(str, paths), "-o", str(tmp_path / "other"), "--lev", "2"]) == 2
