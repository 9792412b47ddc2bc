"""What each kind of plugin receives and returns. Importing this does not import torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.surface import Surface

if TYPE_CHECKING:
    from torch import Tensor, nn

    from dpfm_core.fitting.pose import Pose
    from dpfm_core.fitting.starts import Start
    from dpfm_core.geometry.similarity import Similarity


class Format(Protocol):
    """A kind of shape file.

    To write it too, add `write(self, stream: BinaryIO, mesh, name: str) -> None`. Set
    `generic = True` if files with this extension often hold something other than a shape.
    """

    def read(self, data: bytes, name: str, attributes: bool) -> object:
        """(vertices, faces) in the file's order, or any other shape that is not a path.

        If `attributes` are wanted, it may be (vertices, faces, {name: per-vertex array}).
        """


class Extractor(Protocol):
    """Options for a feature network.

    The module's `forward` names the `Surface` fields it wants and returns (n, features). For
    further arrays, add `inputs(self, surface: Surface) -> dict[str, np.ndarray]` in NumPy; its
    keys can then be named too. So can those of `vertex_data`, an attribute that gives the width of
    each array to be read from the user's shapes, such as `{"colours": 3}`.
    """

    def build(self, features: int) -> nn.Module: ...


class LocalFeatures(Protocol):
    """Options for a module from patches (m, 175) to (m, features). See docs/plugins.md."""

    def build(self, features: int) -> nn.Module: ...


class Refiner(Protocol):
    """Options for a module from two `HeadInput`s to the two shapes' new (n, features)."""

    def build(self, features: int) -> nn.Module: ...


class OverlapHead(Protocol):
    """Options for a module from two `HeadInput`s, refined, to the two shapes' (n,) logits."""

    def build(self, features: int) -> nn.Module: ...


class Mask(Protocol):
    def __call__(self, source_evals: Tensor, target_evals: Tensor) -> Tensor:
        """(k,), (k,) -> (k, k) penalties >= 0. Rows are source, columns target, as in the fmap."""


@dataclass(frozen=True, eq=False)
class ShapePrediction:
    """The network's output for one shape of a pair, with the basis it was computed in.

    Its geometry becomes tensors only when a loss asks for it.
    """

    features: Tensor  # (n, c) from the extractor
    refined: Tensor  # (n, c) after the refiner; `features` when there is none
    overlap_logits: Tensor | None  # (n,); None when the overlap head is off
    evals: Tensor  # (k,) on a scale comparable with the other shape's
    evecs: Tensor  # (n, k)
    mass: Tensor  # (n,)
    surface: Surface | None = None  # before the step's rotation, scaling and jitter

    @cached_property
    def xyz(self) -> Tensor:  # (n, 3)
        return self._tensor(self._geometry.xyz)

    @cached_property
    def normals(self) -> Tensor:  # (n, 3)
        return self._tensor(self._geometry.normals)

    @cached_property
    def edges(self) -> Tensor:  # (e, 2)
        return self._tensor(self._geometry.edges)

    @cached_property
    def edge_weights(self) -> Tensor:  # (e,)
        return self._tensor(self._geometry.edge_weights)

    def geodesics(self, points: Tensor) -> Tensor:
        """(p,) -> (p, n) shortest paths along the edges; infinite between separate pieces."""
        surface, starts = self._geometry, points.cpu().numpy()
        count = len(surface.xyz)
        usable = starts.ndim == 1 and starts.dtype.kind in "iu"
        if not usable or ((starts < 0) | (starts >= count)).any():
            raise DpfmError(f"geodesics needs a tensor of (p,) points from 0 to {count - 1}")
        if not len(starts):  # as when a pair has no match
            return self.mass.new_empty(0, count)
        return self._tensor(distances_from(Sparse.of_edges(surface.xyz, surface.edges), starts))

    @property
    def _geometry(self) -> Surface:
        if self.surface is None:
            raise DpfmError("this prediction was made without its surface, so it has no geometry")
        return self.surface

    def _tensor(self, array: np.ndarray) -> Tensor:
        like = self.mass[:0]  # for its device, since the runtime imports this module without torch
        return (like.long() if array.dtype.kind == "i" else like).new_tensor(array)


@dataclass(frozen=True, eq=False)
class Prediction:
    source: ShapePrediction
    target: ShapePrediction
    fmap: Tensor  # (k, k) target coefficients -> source coefficients
    reverse_fmap: Tensor  # (k, k) source coefficients -> target coefficients
    step: int = 0  # of training, from 0; `steps` when validating
    steps: int = 1


@dataclass(frozen=True, eq=False)
class Labels:
    """Ground truth at working resolution. A true match lies among j neighbouring target points."""

    matched: Tensor  # (p,) the source points whose match is known
    neighbours: Tensor  # (p, j) target points around each match, nearest first
    weights: Tensor  # (p, j) rows sum to 1
    source_overlap: Tensor  # (n_source,) 0 or 1
    target_overlap: Tensor  # (n_target,)
    # Only from datasets whose shapes are all registered to one template of t points:
    source_template: Tensor | None = None  # (n_source,) template point of each point
    target_template: Tensor | None = None  # (n_target,)
    template_distances: Tensor | None = None  # (t, t) geodesic, on a template of unit area


class Loss(Protocol):
    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        """A scalar. `labels` is None on unlabelled data."""


@dataclass(frozen=True, eq=False)
class Truth:
    """Ground truth for a pair, on the files' own vertices."""

    map: np.ndarray  # (n_source,) int64 target vertex; -1 where there is none or it is unknown
    source_overlap: np.ndarray  # (n_source,) bool: exists on the target
    target_overlap: np.ndarray  # (n_target,) bool


class Dataset(Protocol):
    """Named shapes and the pairs among them.

    A dataset that reads a folder takes the option `path` and may add a static method
    `recognises(path: Path) -> bool`, so that users need not name it.
    """

    def pairs(self) -> Sequence[tuple[str, str]]:
        """(source name, target name), in a fixed order."""

    def shape(self, name: str) -> Shape: ...

    def truth(self, source: str, target: str) -> Truth | None:
        """None if the pair is unlabelled."""


@dataclass(frozen=True, eq=False)
class AnchoredShape:
    """A shape tied to a anchors, points that it shares with every shape it is paired with."""

    shape: Shape
    anchors: np.ndarray  # (n,) the anchor of each vertex
    vertices: np.ndarray  # (a,) the vertex of each anchor; -1 where the shape lacks it

    def truth(self, target: AnchoredShape) -> Truth:
        matches = target.vertices[self.anchors]
        return Truth(matches, matches >= 0, self.vertices[target.anchors] >= 0)


@runtime_checkable
class GeneratedDataset(Dataset, Protocol):
    """Shapes that are right by construction, and too slow to make just to check or hash them."""

    @property
    def shape_options(self) -> Sequence[str]:
        """The options that decide, with its name, what a shape is."""

    def anchored_shape(self, name: str) -> AnchoredShape: ...


@runtime_checkable
class EndlessDataset(GeneratedDataset, Protocol):
    def round(self, number: int) -> Sequence[tuple[str, str]]:
        """As many pairs as `pairs`, among shapes that no other round has."""


@runtime_checkable
class TemplateDataset(GeneratedDataset, Protocol):
    """The anchors are the points of one template, so that any two shapes make a training pair.

    Every prefix of the t template points is well spread, and points 2i and 2i + 1 are each
    other's mirror image.
    """

    def template_distances(self) -> np.ndarray:
        """(t, t) geodesic, on a template of unit area."""


class Verdict(NamedTuple):
    confidence: float
    point_confidence: np.ndarray  # (n_source,)
    doubt: str | None = None  # one sentence on why the confidence is low
    logit: float = 0.0  # not public: the judge's, by which the two sides are compared


@dataclass(frozen=True, eq=False)
class Correspondence:
    """A match between two surfaces at working resolution, before it is lifted to the vertices."""

    map: np.ndarray  # (n_source,) int64 target point
    fmap: np.ndarray  # (k, k)
    source_features: np.ndarray  # (n_source, c) refined, unit length
    target_features: np.ndarray  # (n_target, c)
    source_overlap: np.ndarray  # (n_source,) probability
    target_overlap: np.ndarray  # (n_target,)
    # (n_source, 3) where each match lies between the target's points; else the features say.
    places: np.ndarray | None = None
    tie: float = 0.0  # from 0 to 1: how nearly a quite different map fits as well
    # Not public:
    # The source as `bend` left it on the target. It is dropped when a later step changes the map.
    pose: Pose | None = field(default=None, kw_only=True, repr=False)
    # If the shapes are congruent, what carries one onto the other. It is dropped with the pose.
    motion: Similarity | None = field(default=None, kw_only=True, repr=False)
    # The local level's features of both shapes, for a scale of the source on the target.
    details: Callable[[float], tuple[np.ndarray, np.ndarray]] | None = field(
        default=None, kw_only=True, repr=False
    )
    # The maps of the two opinions that were pooled, and the model of the second if it is another.
    opinions: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True, repr=False)
    adviser: str | None = field(default=None, kw_only=True)
    mirrored: bool = field(default=False, kw_only=True)  # it is of the source's mirror image
    starts: tuple[Start, ...] = field(default=(), kw_only=True, repr=False)  # more for it to try
    verdict: Verdict | None = field(default=None, kw_only=True)
    # From a match graph. One that gives the verdict gives these normals too, and no features.
    refinements_done: int = field(default=0, kw_only=True)
    place_normals: np.ndarray | None = field(default=None, kw_only=True)  # (n_source, 3)


class Refinement(Protocol):
    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        """Return an improved copy, made with `dataclasses.replace`."""


class Baseline(Protocol):
    def __call__(self, source: Shape, target: Shape) -> np.ndarray:
        """(n_source,) the target vertex of each source vertex, or -1 outside the overlap."""


def checked_map(found: object, source: Shape, target: Shape) -> np.ndarray:
    """What a baseline returned, refused unless it is a map between these shapes."""
    array, rows = np.asarray(found), len(source.vertices)
    if array.shape != (rows,) or array.dtype.kind not in "iu":
        raise DpfmError(f"it must return {rows} integers, not {array.shape} {array.dtype}")
    if array.min() < -1 or array.max() >= len(target.vertices):
        raise DpfmError(f"its map is out of range for {len(target.vertices)} target vertices")
    if array.max() < 0:
        raise DpfmError("it matches no vertex")
    return array.astype(np.int64)
