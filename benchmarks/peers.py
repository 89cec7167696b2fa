"""Other registration tools. Each one's docstring gives its settings on the page.

A peer takes two NIfTI files, the kind of transform and a folder for its files. It returns a function from fixed to
moving (N, D) points in ITK's LPS world, which does what is needed only for scoring, and so is not timed.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import ndimage

PointMap = Callable[[np.ndarray], np.ndarray]
RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])


def _linear(of_point: Callable[[tuple[float, ...]], Any]) -> PointMap:
    """A linear function of one point, extended to many."""

    def mapped(points: np.ndarray) -> np.ndarray:
        ndim = points.shape[1]
        origin, *ends = (np.array(of_point(tuple(point))) for point in 100.0 * np.eye(ndim + 1, ndim, -1))
        return origin + points @ (np.array(ends) - origin) / 100

    return mapped


def _displaced(points: np.ndarray, path: Path | str) -> np.ndarray:
    """Points plus the vectors of an ITK displacement field, interpolated linearly."""
    image, ndim = nibabel.load(path), points.shape[1]
    offsets = points * RAS_TO_LPS[:ndim] - image.affine[:ndim, 3]
    at = np.linalg.solve(image.affine[:ndim, :ndim], offsets.T)
    components = np.moveaxis(np.asarray(image.dataobj, np.float32).reshape(*image.shape[:ndim], ndim), -1, 0)
    return points + np.transpose([ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in components])


def elastix(fixed: str, moving: str, transform: str, folder: Path) -> PointMap:
    """The default parameter maps, with automatic initialisation and no result image. A deformation is affine, then
    B-splines ten voxels apart."""
    import itk

    images = [itk.imread(path, itk.F) for path in (fixed, moving)]
    maps, ndim = itk.ParameterObject.New(), images[0].GetImageDimension()
    for kind in ("affine", "bspline") if transform == "bspline" else (transform,):
        defaults = dict(maps.GetDefaultParameterMap(kind, 4, 10 * min(images[0].GetSpacing())))
        maps.AddParameterMap(defaults | {"AutomaticTransformInitialization": ["true"], "WriteResultImage": ["false"]})
    method = itk.ElastixRegistrationMethod.New(*images, parameter_object=maps, log_to_console=False)
    method.Update()

    def mapped(points: np.ndarray) -> np.ndarray:
        found = method.GetCombinationTransform()
        if transform != "bspline":
            return _linear(found.TransformPoint)(points)
        to_field = itk.TransformToDisplacementFieldFilter[itk.Image[itk.Vector[itk.F, ndim], ndim], itk.D]
        sampler = to_field.New(Transform=found, ReferenceImage=images[0], UseReferenceImage=True)
        itk.imwrite(sampler.GetOutput(), str(folder / "field.nii"))
        return _displaced(points, folder / "field.nii")

    return mapped


def greedy(fixed: str, moving: str, transform: str, folder: Path, metric: str = "NMI") -> PointMap:
    """NMI and 100×50×10 iterations from the image centres; as many again for a deformation. A thin volume gets fewer
    levels, since greedy stops at an axis of under four voxels."""
    import picsl_greedy

    shapes = [nibabel.load(path).shape for path in (fixed, moving)]
    ndim, thinnest = len(shapes[0]), min(*shapes[0], *shapes[1])
    levels = "100x50x10" if thinnest >= 16 else "100x50" if thinnest >= 8 else "100"
    metric = {("NCC", 2): "NCC 4x4", ("NCC", 3): "NCC 2x2x2"}.get((metric, ndim), metric)
    matrix, field = folder / "linear.mat", folder / "field.nii"
    stages = [f"-a -dof {6 if transform == 'rigid' else 12} -ia-image-centers -o {matrix}", f"-it {matrix} -o {field}"]
    for stage in stages[: 2 if transform == "bspline" else 1]:
        getattr(picsl_greedy, f"Greedy{ndim}D")().execute(f"-i {fixed} {moving} -m {metric} -n {levels} -V 0 {stage}")

    def mapped(points: np.ndarray) -> np.ndarray:
        # greedy's matrix is in RAS.
        signs, bent = RAS_TO_LPS[:ndim], _displaced(points, field) if transform == "bspline" else points
        return signs * nibabel.affines.apply_affine(np.loadtxt(matrix), signs * bent)

    return mapped


def greedy_ncc(fixed: str, moving: str, transform: str, folder: Path) -> PointMap:
    """As greedy, with its local correlation: a radius of 2 voxels in 3-D and 4 in 2-D."""
    return greedy(fixed, moving, transform, folder, "NCC")


def ants(fixed: str, moving: str, transform: str, folder: Path, start: list[str] | None = None) -> PointMap:
    """The defaults of ANTsPy's `Rigid`, `Affine` and `SyN`."""
    import ants as antspy

    kind = {"rigid": "Rigid", "affine": "Affine", "bspline": "SyN"}[transform]
    result = antspy.registration(*map(antspy.image_read, (fixed, moving)), kind, start, outprefix=f"{folder}/ants_")
    *fields, matrix = result["fwdtransforms"]
    linear = _linear(antspy.read_transform(matrix).apply_to_point)
    return lambda points: linear(_displaced(points, fields[0]) if transform == "bspline" else points)


def ants_search(fixed: str, moving: str, transform: str, folder: Path) -> PointMap:
    """As ants, after `affine_initializer` has tried 6 mm copies in 45° steps all round. For 3-D heads."""
    import ants as antspy

    small = [
        antspy.resample_image(antspy.smooth_image(antspy.image_read(path), 2), [6] * 3) for path in (fixed, moving)
    ]
    path = antspy.affine_initializer(*small, 45, 1, txfn=f"{folder}/start.mat")
    # The search fits an affine, whose scale and shear a rigid stage could not undo.
    found = antspy.read_transform(path)
    left, _, right = np.linalg.svd(found.parameters[:9].reshape(3, 3))
    found.set_parameters(np.concatenate([(left @ right).ravel(), found.parameters[9:]]))
    antspy.write_transform(found, path)
    return ants(fixed, moving, transform, folder, [path])


def simpleitk(fixed: str, moving: str, transform: str, folder: Path) -> PointMap:
    """Mattes MI with 50 bins, shrink 4/2/1, sampling 20/5/1%, no gradient filter, and regular-step descent from the
    centres. For linear transforms in 3-D."""
    import SimpleITK as sitk

    if transform == "bspline":
        raise ValueError("no settings for a deformation")
    images = [sitk.ReadImage(path, sitk.sitkFloat32) for path in (fixed, moving)]
    centres = sitk.CenteredTransformInitializerFilter.GEOMETRY
    found = sitk.Euler3DTransform(sitk.CenteredTransformInitializer(*images, sitk.Euler3DTransform(), centres))
    if transform == "affine":
        found = sitk.AffineTransform(found.GetMatrix(), found.GetTranslation(), found.GetCenter())
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(50)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel([0.2, 0.05, 0.01], 1)
    method.SetInterpolator(sitk.sitkLinear)
    # The default gradient images are blurred by the slice thickness, which loses a third of the RIRE pairs.
    method.SetMetricUseFixedImageGradientFilter(False)
    method.SetMetricUseMovingImageGradientFilter(False)
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([2, 1, 0])
    method.SetInitialTransform(found, inPlace=True)
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 1e-3, 200, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.Execute(*images)
    return _linear(found.TransformPoint)


def _after_our_affine(fixed: str, moving: str, transform: str, folder: Path) -> tuple[str, PointMap]:
    """The moving image's file on the fixed grid, and the matrix that took it there."""
    import torchmi

    if transform != "bspline":
        raise ValueError("no settings for a linear transform")
    result = torchmi.register(fixed, moving, "affine")
    torchmi.save(result.warped, path := folder / "aligned.nii")
    signs = RAS_TO_LPS[: result.fixed.ndim]
    return str(path), lambda points: signs * nibabel.affines.apply_affine(result.matrix, signs * points)


def fireants(fixed: str, moving: str, transform: str, folder: Path) -> PointMap:
    """After torchmi's affine, the defaults of its greedy registration, with 200, 100 and 25 iterations at scales 4, 2
    and 1. It is made for a GPU, and runs on the CPU here."""
    from fireants.io import BatchedImages, Image
    from fireants.registration.greedy import GreedyRegistration

    aligned, linear = _after_our_affine(fixed, moving, transform, folder)
    images = [BatchedImages([Image.load_file(path, device="cpu")]) for path in (fixed, aligned)]
    method = GreedyRegistration([4, 2, 1], [200, 100, 25], *images, progress_bar=False)
    method.optimize()

    def mapped(points: np.ndarray) -> np.ndarray:
        method.save_as_ants_transforms(field := str(folder / "field.nii.gz"))
        return linear(_displaced(points, field))

    return mapped


def convexadam(fixed: str, moving: str, transform: str, folder: Path) -> PointMap:
    """After torchmi's affine, the defaults of `convex_adam_pt`. It is made for a GPU, and runs on the CPU here. For
    volumes."""
    import torch
    from convexAdam.convex_adam_MIND import convex_adam_pt

    aligned, linear = _after_our_affine(fixed, moving, transform, folder)
    images = [nibabel.load(path) for path in (fixed, aligned)]
    steps = convex_adam_pt(*(torch.from_numpy(each.get_fdata()) for each in images), device=torch.device("cpu"))

    def mapped(points: np.ndarray) -> np.ndarray:
        vectors = RAS_TO_LPS * (steps @ images[0].affine[:3, :3].T)
        nibabel.Nifti1Image(vectors.astype(np.float32), images[0].affine).to_filename(field := folder / "field.nii")
        return linear(_displaced(points, field))

    return mapped


# By name: the function, and the distribution that provides the tool.
PEERS = {
    "elastix": (elastix, "itk-elastix"),
    "greedy": (greedy, "picsl-greedy"),
    "greedy-ncc": (greedy_ncc, "picsl-greedy"),
    "ants": (ants, "antspyx"),
    "ants-search": (ants_search, "antspyx"),
    "simpleitk": (simpleitk, "SimpleITK"),
    "fireants": (fireants, "fireants"),
    "convexadam": (convexadam, "convexAdam"),
}
AFTER_OUR_AFFINE = "fireants", "convexadam"
