"""From a volume of labels to the surface of one of them."""

from collections.abc import Sequence

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.parsing.archives import MAX_EXPANDED_BYTES
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.geometry.mesh.surface_nets import surface_net

Label = int | str  # a voxel value, or the name of a segment of 3D Slicer's
_ROUNDING = 1e-3  # a NIfTI's slope leaves whole numbers this far off
_MOST_LABELS = 2**16
_LISTED = 12


def check_size(sizes: Sequence[int], bytes_each: int, name: str) -> None:
    """From the header, before any voxel is read."""
    if np.prod(sizes, dtype=float) * bytes_each > MAX_EXPANDED_BYTES:
        raise DpfmError(
            f"{name}: its voxels take over the limit of {MAX_EXPANDED_BYTES:,} bytes; crop it"
        )


def one_of(choices: Sequence[Label], label: Label | None, name: str) -> Label:
    """Without a `label` there must be no choice."""
    if label is None and len(choices) == 1:
        return choices[0]
    for each in choices:
        if str(each) == str(label):
            return each
    shown = [quoted(each) if isinstance(each, str) else str(each) for each in choices[:_LISTED]]
    listed = ", ".join(shown) + " and more" * (len(choices) > _LISTED)
    if label is None:
        raise DpfmError(f"{name}: has {len(choices)} labels ({listed}); choose one with --label")
    raise DpfmError(f"{name}: has no label {quoted(str(label))}; --label may be {listed}")


def label_surface(
    voxels: np.ndarray, affine: np.ndarray, label: Label | None, name: str
) -> RawMesh:
    """`affine` (4, 4) takes a voxel's indices to the place of its centre."""
    if voxels.ndim < 3 or voxels.size != np.prod(voxels.shape[:3]):
        sizes = " x ".join(map(str, voxels.shape))
        raise DpfmError(f"{name}: has {sizes} values, but a label volume has three dimensions")
    if not np.isfinite(affine).all() or not (handedness := np.linalg.det(affine[:3, :3])):
        raise DpfmError(f"{name}: is damaged: its voxels have no size or no place")
    labels, corner = _labels(voxels.reshape(voxels.shape[:3]), name)
    present = np.flatnonzero(np.bincount(labels[labels > 0])).tolist()
    mask = labels == int(one_of(present, label, name))
    sides = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3))
    check_memory(int(sides), 0, name)
    points, faces = surface_net(mask)
    points = (points + corner) @ affine[:3, :3].T + affine[:3, 3]
    return RawMesh.of_triangles(points, faces if handedness > 0 else faces[:, ::-1])


def _labels(voxels: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The box that holds all but the background, as uint16, and the indices of its first voxel."""
    grey = DpfmError(
        f"{name}: is a grey image, not a volume of labels; segment it, for example in 3D "
        "Slicer's Segment Editor, and save the segmentation"
    )
    if voxels.dtype.kind not in "biuf" or (voxels < -_ROUNDING).any():
        raise grey
    filled = voxels > _ROUNDING
    if not filled.any():
        raise DpfmError(f"{name}: is empty: every voxel is background")
    spans = [np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    box = np.nan_to_num(voxels[tuple(slice(each[0], each[-1] + 1) for each in spans)])
    if box.max() >= _MOST_LABELS:
        raise grey
    labels = (box.round() if box.dtype.kind == "f" else box).astype(np.uint16)
    if box.dtype.kind == "f" and np.abs(box - labels).max() > _ROUNDING:
        raise grey
    # A label fills regions, whereas a voxel of a grey level seldom has a neighbour of that level.
    counts = np.bincount(labels[labels > 0])
    if np.count_nonzero(counts) > 2:
        pairs = (np.moveaxis(labels, axis, 0) for axis in range(3))
        alike = [each[1:][(each[1:] == each[:-1]) & (each[1:] > 0)] for each in pairs]
        shares = sum(np.bincount(each, minlength=len(counts)) for each in alike) / 3
        if np.median((shares / np.maximum(counts, 1))[counts > 0]) < 0.5:
            raise grey
    return labels, np.array([each[0] for each in spans])
