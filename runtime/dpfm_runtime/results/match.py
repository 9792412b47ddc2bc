"""The result of matching two shapes, and the files it is kept in."""

import hashlib
import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.objects import without_torch
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.overlap import BY_FIT, GIVEN, revised
from dpfm_core.matching.transfer import (
    carry,
    carry_blended,
    carry_landmarks,
    carry_points,
    in_overlap,
    invert_map,
)
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.streams import (
    check_no_format,
    in_memory,
    is_content,
    save_to_stream,
    suffix_for,
)
from dpfm_runtime.results import result_file
from dpfm_runtime.results.provenance import Fingerprint, Provenance, Recipe, read_provenance
from dpfm_runtime.results.registering import registered, stored_registration
from dpfm_runtime.results.registration import Registration, as_points, unwarped
from dpfm_runtime.results.remapping import described_again
from dpfm_runtime.results.workings import Workings

if TYPE_CHECKING:
    from dpfm_core.fitting.schedules import Stiffness
    from dpfm_runtime.pictures.landmarks import ShownLandmarks
    from dpfm_runtime.pictures.scene import Marks

OUTPUT_SUFFIXES = (".npz", ".map", ".ply", ".png", ".html")
_USUAL_DOUBT = "the shapes may have little in common, or not be of the kind that the model knows"

Side = Literal["source", "target"]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Fail now, before any work, if `Match.save` could not write `path`."""
    if Path(path).suffix.lower() not in OUTPUT_SUFFIXES:
        raise DpfmError(f"{path}: unknown output format; use {', '.join(OUTPUT_SUFFIXES)}")
    check_writable(path, inputs)


@dataclass(frozen=True, eq=False, repr=False)
class Match:
    """Which point of `source` is which point of `target`, by the vertices of the user's files."""

    map: np.ndarray  # (n_source,) the best target vertex, outside the overlap too
    source_overlap: np.ndarray  # (n_source,) probability of existing on the target
    target_overlap: np.ndarray  # (n_target,) probability of existing on the source
    fmap: np.ndarray  # (k, k) target coefficients -> source coefficients
    confidence: float
    source: Shape
    target: Shape
    model: str | None = None  # the name of the model that ran
    doubt: str | None = None  # why the confidence is low
    hints: np.ndarray | None = None  # (h, 2) the known pairs that steered it
    registration: Registration | None = None  # that a precise match came from
    recipe: Recipe | None = None  # not public
    # These are None in results stored before 0.4.0:
    vertex_confidence: np.ndarray | None = None  # (n_source,) that each vertex's match is right
    source_aside: np.ndarray | None = None  # (n_source,) bool: a stray, a floor or clutter
    target_aside: np.ndarray | None = None  # (n_target,)
    mirrored: bool = field(default=False, kw_only=True)  # the source's mirror image was matched
    workings: Workings | None = field(
        default=None, kw_only=True
    )  # not public; read by `workings_of`

    def __getstate__(self) -> dict[str, Any]:
        """A match that is sent to another process travels light, like one that is saved."""
        return vars(self) | {"workings": None}

    @property
    def triangle(self) -> np.ndarray | None:
        """(n_source,) the row of `target.faces` that each vertex lands in, if precise."""
        return None if self.registration is None else self.registration.on_target.triangles

    @property
    def barycentric(self) -> np.ndarray | None:
        """(n_source, 3) the weights of that triangle's corners."""
        return None if self.registration is None else self.registration.on_target.weights

    def register(self, stiffness: "Stiffness" = "medium", *, ignore: Any = None) -> Registration:
        """Move the source onto the target: "rigid", "similarity", "stiff", "medium" or "loose".

        `ignore` is source vertices that only ride along: numbers, a mask, or a file of either.
        """
        registration = registered(self, stiffness, ignore)
        if registration.confidence < self.confidence or registration.doubt != self.doubt:
            warn_about(replace(self, confidence=registration.confidence, doubt=registration.doubt))
        return registration

    def precise(self, stiffness: "Stiffness" = "medium", *, ignore: Any = None) -> "Match":
        """This match, with its map and overlaps taken from its registration."""
        match = made_precise(self, stiffness, ignore)
        if match.confidence < self.confidence or match.doubt != self.doubt:
            warn_about(match)
        return match

    def __repr__(self) -> str:
        sides = [
            f"{Path(shape.name).name!r} ({len(overlap):,} vertices, "
            f"{in_overlap(overlap).mean():.0%} in the overlap)"
            for shape, overlap in [
                (self.source, self.source_overlap),
                (self.target, self.target_overlap),
            ]
        ]
        return f"<Match {sides[0]} -> {sides[1]}, confidence {self.confidence:.2f}>"

    def _repr_html_(self) -> str:
        from dpfm_runtime.pictures.page import NOTEBOOK_VERTEX_LIMIT, notebook_frame

        return notebook_frame(view_of(self, vertex_limit=NOTEBOOK_VERTEX_LIMIT))

    def save(self, path: PathLike | BinaryIO, format: str | None = None) -> None:
        """Write the match in the format that the extension names: .npz, .map, .ply, .png, .html.

        For a binary stream, `format` is that extension; by default its name's, or else .npz.
        """
        if not isinstance(path, str | os.PathLike):
            return save_to_stream(path, "match" + suffix_for(path, format, ".npz"), self.save)
        check_no_format(path, format)
        check_output(path, [self.source.name, self.target.name])
        suffix = Path(path).suffix.lower()
        if suffix == ".npz":
            names = *result_file.ARRAYS, *result_file.MARKS, "hints"
            arrays = {name: getattr(self, name) for name in names}
            arrays |= {"confidence": float(self.confidence), "mirrored": self.mirrored or None}
            result_file.write_arrays(path, arrays, self._provenance(), self.registration)
        elif suffix == ".map":
            from dpfm_core.formats import write_indices

            write_indices(path, np.where(in_overlap(self.source_overlap), self.map, -1))
        else:
            self._save_picture(path, suffix)

    def _provenance(self) -> Provenance:
        return Provenance(
            source=Fingerprint.of(self.source),
            target=Fingerprint.of(self.target),
            recipe=self.recipe,
            model=self.model,
            doubt=self.doubt,
            stiffness=None if self.registration is None else self.registration.stiffness,
        )

    def _save_picture(self, path: PathLike, suffix: str) -> None:
        from dpfm_core import formats
        from dpfm_runtime.pictures.image import render_match
        from dpfm_runtime.pictures.scene import coloured_pair

        if suffix == ".ply":
            both, colours = coloured_pair(*_pictured(self))
            formats.write_ply(path, both, colours)
        elif suffix == ".png":
            image = render_match(*_pictured(self))
            with atomic_file(path) as stream:
                image.save(stream, "PNG")
        else:
            save_page(path, self)

    @classmethod
    def load(cls, path: Any, source: object, target: object) -> Self:
        """Read a saved .npz from a path, bytes or a stream, given its two shapes."""
        from dpfm_core.formats import as_shape

        if is_content(path):
            path = in_memory(path, "the saved match")
        shapes = as_shape(source), as_shape(target)
        stored = result_file.read_arrays(path, max(len(shape.vertices) for shape in shapes))
        result_file.check_fit(path, stored, *shapes)
        match = cls(
            stored["map"].astype(np.int64),
            stored["source_overlap"],
            stored["target_overlap"],
            stored["fmap"],
            float(stored["confidence"]),
            *shapes,
            mirrored=bool(np.any(stored.get("mirrored", False))),
        )
        match = replace(match, **result_file.stored_marks(path, stored))
        if (origin := read_provenance(path)) is not None:
            origin.check(path, *shapes)
            match = replace(match, model=origin.model, doubt=origin.doubt, recipe=origin.recipe)
        if "hints" in stored:
            match = replace(match, hints=result_file.stored_hints(path, stored["hints"], *shapes))
        if "fitted" in stored:
            stiffness = None if origin is None else origin.stiffness
            match = replace(match, registration=stored_registration(path, stored, match, stiffness))
        return match

    def transfer(
        self, values: ArrayLike, *, to: Side | None = None, interpolate: bool | None = None
    ) -> "np.ma.MaskedArray":
        """Carry labels, scalars, colours or UVs, one row a vertex, to the other shape.

        Rows outside the overlap are masked. `to` names the receiving shape, and is needed only
        when both have the same number of vertices. A precise match interpolates floats and copies
        everything else, unless `interpolate` says otherwise.
        """
        rows = np.asanyarray(without_torch(values))
        side = receiving_side(len(rows) if rows.ndim else 0, self.source, self.target, to, "values")
        origins = self.map if side == "source" else self._inverse()
        overlap = self.source_overlap if side == "source" else self.target_overlap
        if interpolate is None:
            interpolate = self.registration is not None and rows.dtype.kind == "f"
        if interpolate:
            return carry_blended(rows, places_of(self, side), origins, overlap)
        return carry(rows, origins, overlap)

    def transfer_landmarks(self, vertices: ArrayLike, *, to: Side) -> "np.ma.MaskedArray":
        """The vertices of `to` that match these vertices of the other shape.

        Landmarks outside the overlap are masked.
        """
        vertices = without_torch(vertices)
        if _checked_side(to) == "target":
            return carry_landmarks(vertices, self.map, self.source_overlap, self.source.name)
        return carry_landmarks(vertices, self._inverse(), self.target_overlap, self.target.name)

    def transfer_points(self, points: ArrayLike, *, to: Side) -> "np.ma.MaskedArray":
        """(m, 3) on one shape's surface -> on `to`'s, between the vertices. Needs a precise match.

        A point that is off the surface, such as a joint's centre, is warped instead.
        Points outside the overlap, and points that are nan, are masked.
        """
        given, registration = as_points(points), _registration_of(self)
        if _checked_side(to) == "target":
            forward = self.source, self.target, registration.on_target, self.source_overlap
            return carry_points(given, *forward, registration.warp)
        backward = self.target, self.source, registration.on_source, self.target_overlap
        return carry_points(given, *backward, partial(unwarped, registration))

    def _inverse(self) -> np.ndarray:
        if self.registration is not None:
            return self.registration.on_source.nearest_vertices(self.source)
        return invert_map(self.source, self.target, self.map, self.source_overlap)


def _pictured(match: Match) -> tuple[Shape, Shape, np.ndarray, np.ndarray, np.ndarray, "Marks"]:
    from dpfm_runtime.pictures.scene import Marks

    marks = Marks(match.vertex_confidence, match.source_aside, match.target_aside, match.mirrored)
    return match.source, match.target, match.map, match.source_overlap, match.target_overlap, marks


def view_of(
    match: Match, landmarks: "ShownLandmarks | None" = None, vertex_limit: int | None = None
) -> dict[str, Any]:
    """What the viewer needs, as JSON can hold it."""
    from dpfm_runtime.pictures.packing import packed_view

    remarks = match.confidence, warning_of(match), match.hints, match.registration, landmarks
    return packed_view(*_pictured(match), *remarks, vertex_limit)


def save_page(path: PathLike, match: Match, landmarks: "ShownLandmarks | None" = None) -> None:
    from dpfm_runtime.pictures.page import match_page

    page = match_page(view_of(match, landmarks))
    with atomic_file(path) as stream:
        stream.write(page.encode(errors="replace"))


def places_of(match: Match, side: Side) -> SurfacePoints:
    """Where the vertices of `side` lie on the other shape."""
    registration = _registration_of(match)
    return registration.on_target if side == "source" else registration.on_source


def _registration_of(match: Match) -> Registration:
    if match.registration is None:
        raise DpfmError("points between the vertices need a precise match: call precise() first")
    return match.registration


def made_precise(match: Match, stiffness: "Stiffness" = "medium", ignore: Any = None) -> Match:
    registration = registered(match, stiffness, ignore)
    if registration is match.registration:
        return match

    def still_aside(aside: np.ndarray | None, found: np.ndarray) -> np.ndarray | None:
        return None if aside is None else aside & ~found

    mask = registration.ignored
    ignored = mask is not None and hashlib.sha256(mask.tobytes()).hexdigest()
    precise = replace(
        match,
        map=registration.on_target.nearest_vertices(match.target),
        source_overlap=revised(match.source_overlap, BY_FIT, registration.has_counterpart),
        target_overlap=revised(match.target_overlap, BY_FIT, registration.covered),
        confidence=registration.confidence,
        doubt=registration.doubt,
        registration=registration,
        mirrored=registration.mirrored,
        recipe=match.recipe and match.recipe.with_options(precise=stiffness, ignore=ignored),
        source_aside=still_aside(match.source_aside, registration.has_counterpart),
        target_aside=still_aside(match.target_aside, registration.covered),
    )
    return obeying(described_again(precise, match))


def obeying(match: Match) -> Match:
    """The match with its hints taken literally."""
    if match.hints is None:
        return match
    found, sure = match.map.copy(), match.vertex_confidence
    found[match.hints[:, 0]] = match.hints[:, 1]

    def given(chances: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        hinted = np.isin(np.arange(len(chances)), vertices)
        return revised(chances, GIVEN, hinted, rest_absent=False)

    on_source, on_target = match.hints.T
    return replace(
        match,
        map=found,
        source_overlap=given(match.source_overlap, on_source),
        target_overlap=given(match.target_overlap, on_target),
        vertex_confidence=None if sure is None else given(sure, on_source),
    )


def warn_about(match: Match) -> None:
    if warning := warning_of(match):
        model = f", model {match.model}" if match.model else ""
        names = match.source.name, match.target.name
        logging.getLogger("dpfm").warning("%s -> %s%s: %s", *names, model, warning)


def warning_of(match: Match) -> str | None:
    """What to tell whoever uses a doubtful match, in the log and on its page."""
    if match.confidence >= WARNING_LEVEL:
        return match.doubt
    cause = match.doubt or _USUAL_DOUBT
    return f"the match is probably wrong (confidence {match.confidence:.2f}); {cause}"


def _checked_side(to: Side) -> Side:
    if to not in ("source", "target"):
        raise DpfmError(f'to must be "source" or "target", not {to!r}')
    return to


def receiving_side(rows: int, source: Shape, target: Shape, to: Side | None, name: object) -> Side:
    """The shape that per-vertex data of this length goes to."""
    givers: dict[Side, Shape] = {"target": source, "source": target}
    if to is not None:
        givers = {to: givers[_checked_side(to)]}
    fitting = [side for side, giver in givers.items() if len(giver.vertices) == rows]
    if not fitting:
        counts = " and ".join(f"{each.name} has {len(each.vertices):,}" for each in givers.values())
        one_over = any(len(each.vertices) == rows - 1 for each in givers.values())
        hint = "; if the first row is a heading, remove it" if one_over else ""
        raise DpfmError(f"{name}: {rows:,} rows, but {counts} vertices{hint}")
    if len(fitting) > 1:
        raise DpfmError(
            f"{name}: both shapes have {rows:,} vertices, so name the one that receives the data: "
            '--to source or --to target (in Python, to="source" or to="target")'
        )
    return fitting[0]
