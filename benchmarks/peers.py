"""Other registration tools, each as a function from two file names to a fixed-to-moving RAS matrix."""

import tempfile
from pathlib import Path

import numpy as np

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def ras_matrix(lps_map) -> np.ndarray:
    """The RAS matrix of a linear function of LPS points."""
    origin, *ends = (np.array(lps_map(tuple(point))) for point in 100.0 * np.eye(4, 3, -1))
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([*((end - origin) / 100 for end in ends), origin])
    return LPS @ matrix @ LPS


def simpleitk(fixed: Path, moving: Path, transform: str, search: bool = False) -> np.ndarray:
    """Mattes MI with 50 bins, shrink 4/2/1, sampling 20/5/1 %, regular-step descent from the centres."""
    import SimpleITK as sitk

    images = [sitk.ReadImage(str(path), sitk.sitkFloat32) for path in (fixed, moving)]

    def method(start, shrink, sampling):
        registration = sitk.ImageRegistrationMethod()
        registration.SetMetricAsMattesMutualInformation(50)
        registration.SetMetricSamplingStrategy(registration.RANDOM)
        registration.SetMetricSamplingPercentagePerLevel(sampling, 1)
        registration.SetInterpolator(sitk.sitkLinear)
        # The default gradient images are blurred by the slice thickness, which loses a third of the RIRE pairs.
        registration.SetMetricUseFixedImageGradientFilter(False)
        registration.SetMetricUseMovingImageGradientFilter(False)
        registration.SetShrinkFactorsPerLevel(shrink)
        registration.SetSmoothingSigmasPerLevel([factor // 2 for factor in shrink])
        registration.SetInitialTransform(start, inPlace=True)
        return registration

    # The sweep only turns, so it needs the better centres.
    centres = getattr(sitk.CenteredTransformInitializerFilter, "MOMENTS" if search else "GEOMETRY")
    pose = sitk.Euler3DTransform(sitk.CenteredTransformInitializer(*images, sitk.Euler3DTransform(), centres))
    if search:
        sweep = method(pose, [4], [0.2])
        sweep.SetOptimizerAsExhaustive([9, 4, 9, 0, 0, 0], np.radians(20))
        sweep.SetOptimizerScales([1] * 6)
        sweep.Execute(*images)
    if transform == "affine":
        pose = sitk.AffineTransform(pose.GetMatrix(), pose.GetTranslation(), pose.GetCenter())
    descent = method(pose, [4, 2, 1], [0.2, 0.05, 0.01])
    descent.SetOptimizerAsRegularStepGradientDescent(2.0, 1e-3, 200, gradientMagnitudeTolerance=1e-8)
    descent.SetOptimizerScalesFromPhysicalShift()
    descent.Execute(*images)
    return ras_matrix(pose.TransformPoint)


def elastix(fixed: Path, moving: Path, transform: str) -> np.ndarray:
    """The default parameter map with automatic initialisation, and no result image."""
    import itk

    images = [itk.imread(str(path), itk.F) for path in (fixed, moving)]
    parameters = itk.ParameterObject.New()
    settings = parameters.GetDefaultParameterMap(transform)
    settings["AutomaticTransformInitialization"] = ["true"]
    settings["WriteResultImage"] = ["false"]
    parameters.AddParameterMap(settings)
    method = itk.ElastixRegistrationMethod.New(*images, parameter_object=parameters, log_to_console=False)
    method.Update()
    return ras_matrix(method.GetCombinationTransform().TransformPoint)


def ants(fixed: Path, moving: Path, transform: str, search: tuple[float, float] | None = None) -> np.ndarray:
    """The defaults of "Rigid" and "Affine".

    `search` is the step and the reach, in degrees, of `affine_initializer` on 6 mm copies.
    """
    import ants as antspy

    images = [antspy.image_read(str(path)) for path in (fixed, moving)]
    with tempfile.TemporaryDirectory() as folder:
        start = None
        if search:
            small = [antspy.resample_image(antspy.smooth_image(image, 2), (6, 6, 6)) for image in images]
            found = antspy.affine_initializer(*small, search[0], search[1] / 180, txfn=f"{folder}/start.mat")
            start = [_rigid_part(antspy, found)]
        result = antspy.registration(*images, transform.capitalize(), start, outprefix=f"{folder}/")
        return ras_matrix(antspy.read_transform(result["fwdtransforms"][0]).apply_to_point)


def _rigid_part(antspy, path: str) -> str:
    # The search fits an affine, whose scale and shear a rigid stage could not undo.
    found = antspy.read_transform(path)
    left, _, right = np.linalg.svd(found.parameters[:9].reshape(3, 3))
    found.set_parameters(np.concatenate([(left @ right).ravel(), found.parameters[9:]]))
    antspy.write_transform(found, path)
    return path


def greedy(fixed: Path, moving: Path, transform: str) -> np.ndarray:
    """NMI, 100x50x10 iterations, from the image centres."""
    from picsl_greedy import Greedy3D

    with tempfile.TemporaryDirectory() as folder:
        freedom = 12 if transform == "affine" else 6
        Greedy3D().execute(
            f"-a -dof {freedom} -m NMI -n 100x50x10 -ia-image-centers -V 0 -i {fixed} {moving} -o {folder}/m.mat"
        )
        return np.loadtxt(f"{folder}/m.mat")
