"""What belongs to the camera and not to the scene: a frame, a round field stop, a CT slice's padding, empty slices.

All of these are flat, reach the image's border, and end in straight lines or in one large circle, which the outline
of a foreground does not. They lie in the same place in both images, and would hold the pose at zero.
"""

import numpy as np
from scipy import ndimage

from torchmi.intensity import finite_sample, intensity_range

# The side of the copy in which the surround is traced.
_SIDE = 160
# Flat to within this share of the intensity range, which leaves room for compression artefacts.
_FLAT = 0.03
# In pixels of that copy: how far an edge may stray from its circle, and how far it is smeared inwards.
_STRAY = 1.25
_SMEAR = 2
_NEARLY_EMPTY = 0.05


def scene_mask(voxels: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """Booleans that broadcast to a 2-D or 3-D image and are false on the camera's parts; None if it has none."""
    if (box := _around_content(voxels)) is not None:
        return box
    if voxels.ndim == 2:
        return _scene_in_plane([voxels], spacing)
    filled = [_filled_planes(np.moveaxis(voxels, axis, 0)) for axis in range(3)]
    inner, scene = voxels[tuple(filled)], None
    for axis in range(3):
        planes = np.moveaxis(inner, axis, 0)
        some = np.unique(np.linspace(0, len(planes) - 1, 5).round().astype(int))
        scene = _scene_in_plane([planes[index] for index in some], np.delete(spacing, axis), frames=len(planes) == 1)
        if scene is not None:
            scene = np.expand_dims(scene, axis)
            break
    if inner.shape == voxels.shape:
        return scene
    mask = np.zeros(voxels.shape, bool)
    mask[tuple(filled)] = True if scene is None else scene
    return mask


def _filled_planes(planes: np.ndarray) -> slice:
    """Those between constant ones at either end, if these end abruptly: padding does, and a body tapers."""

    def padding(planes: np.ndarray) -> int:
        value, some = planes[0].flat[0], planes[:, :: len(planes[0]) // 48 + 1, :: planes.shape[2] // 48 + 1]
        if (some[0] != value).any():
            return 0
        shares = (some != value).mean((1, 2))
        depth = int(np.argmax(shares > 0))
        return depth if shares[depth] > shares.max() / 2 and (planes[:depth] == value).all() else 0

    before, after = padding(planes), padding(planes[::-1])
    # A drawn block has nothing but its faces.
    has_detail = (before or after) and np.mean(np.diff(planes[len(planes) // 2]) != 0) > 0.05
    return slice(before, len(planes) - after) if has_detail else slice(None)


def _around_content(voxels: np.ndarray) -> np.ndarray | None:
    """A box with room to spare around all that a nearly empty image holds, which no coarse level would show."""
    empty = voxels[(0,) * voxels.ndim]
    if not np.isfinite(empty) or np.mean(finite_sample(voxels, 2000) != empty) > _NEARLY_EMPTY:
        return None
    content, box = voxels != empty, []
    for axis in range(voxels.ndim):
        used = np.flatnonzero(content.any(tuple(other for other in range(voxels.ndim) if other != axis)))
        if not len(used):
            return None
        room = max((used[-1] - used[0]) // 3, 8)
        box.append(slice(max(used[0] - room, 0), used[-1] + 1 + room))
    content[tuple(box)] = True
    return content if np.count_nonzero(content) < content.size / 4 else None


def _scene_in_plane(planes: list[np.ndarray], spacing: np.ndarray, frames: bool = True) -> np.ndarray | None:
    """The scene of planes that were all taken through one stop."""
    shape = np.array(planes[0].shape)
    if shape.min() < 32:
        return None
    steps = np.ceil(shape / _SIDE).astype(int)
    small = np.stack([plane[:: steps[0], :: steps[1]] for plane in planes]).astype(np.float32)
    if not np.isfinite(small).all():
        return None
    low, high = intensity_range(small, 0.01)
    flat, scene = _FLAT * (high - low), np.zeros(small.shape[1:], bool)
    rows, columns = _inside_frame(small[0], flat) if frames else (slice(None), slice(None))
    scene[rows, columns] = _inside_stop(small[:, rows, columns], steps * spacing, flat)
    # A drawn shape has nothing but its outline, however straight or round that is.
    if scene.all() or not scene.any() or (np.diff(small) != 0)[:, scene[:, 1:]].mean() < 0.2:
        return None
    return scene.repeat(steps[0], 0).repeat(steps[1], 1)[: shape[0], : shape[1]]


def _inside_frame(picture: np.ndarray, flat: float) -> tuple[slice, slice]:
    """The part within bands of flat rows and columns that end abruptly along a good part of their length."""

    def band(lines: np.ndarray) -> int:
        depth = 0
        # A frame can have several bands, such as a white line around a black mount.
        for _ in range(2):
            differs = (np.abs(lines[depth:] - np.median(lines[depth])) > flat).mean(1)
            width = int(np.argmax(differs > 0.05))
            if not width or depth + width > len(lines) / 3 or differs[width : width + 2].max() < 0.5:
                break
            depth += width
        return depth + 1 if depth else 0

    rows, columns = (slice(band(lines), len(lines) - band(lines[::-1])) for lines in (picture, picture.T))
    return rows, columns


def _inside_stop(planes: np.ndarray, pixel: np.ndarray, flat: float) -> np.ndarray | bool:
    """Booleans for what lies within a round stop; True if the flat corners do not end in one large circle."""
    inset = max(min(planes.shape[1:]) // 25, 1)
    corners = np.ix_(*[[1, inset, -1 - inset, -2]] * 2)
    flats = np.abs(planes - np.median(planes[0][corners])) <= flat
    plain = flats.all(0)
    parts, _ = ndimage.label(plain)
    surround = np.isin(parts, parts[corners]) & plain
    # A stop ends at the same place in every plane, where a round foreground tapers.
    boundary = ndimage.binary_dilation(surround) & ~surround
    points = np.argwhere(boundary) * pixel
    extent, stray = plain.shape * pixel, _STRAY * pixel.max()
    if len(points) < min(plain.shape) / 2 or flats[:, boundary].mean() > 0.25:
        return True
    # Notches, labels and dark parts of the scene leave the circle, so it is drawn through triples of points.
    terms, squares = np.column_stack([2 * points, np.ones(len(points))]), np.square(points).sum(1)
    triples = np.random.default_rng(0).integers(len(points), size=(128, 3))
    circles = (np.linalg.pinv(terms[triples]) @ squares[triples, None])[..., 0]

    def misses(circle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = np.sqrt(np.abs(circle[..., 2:] + np.square(circle[..., :2]).sum(-1, keepdims=True)))
        down, across = points[:, 0] - circle[..., :1], points[:, 1] - circle[..., 1:2]
        return np.sqrt(down * down + across * across) - radius, radius

    near = np.abs(misses(circles)[0]) < stray
    chosen = near[near.sum(1).argmax()]
    circle = np.linalg.lstsq(terms[chosen], squares[chosen])[0]
    miss, (radius,) = misses(circle)
    is_central = np.linalg.norm(circle[:2] - extent / 2) < extent.min() / 8 and radius > 0.4 * extent.min()
    on_circle = points[np.abs(miss) < stray] - circle[:2]
    quadrants = np.bincount((on_circle > 0) @ [1, 2], minlength=4)
    if not is_central or len(on_circle) < 0.5 * len(points) or quadrants.min() < len(on_circle) / 16:
        return True
    distances = np.linalg.norm(np.moveaxis(np.indices(plain.shape), 0, -1) * pixel - circle[:2], axis=-1)
    if surround[distances > radius + stray].sum() < 0.75 * (distances > radius + stray).sum():
        return True
    return (distances < radius - _SMEAR * pixel.max()) & ~ndimage.binary_dilation(surround, iterations=_SMEAR)
