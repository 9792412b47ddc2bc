"""The requests and replies, which are also the OpenAPI description."""

from typing import Annotated, Literal

from fastapi import UploadFile
from pydantic import BaseModel, ConfigDict, Field

FileOrId = Annotated[
    UploadFile | str, Field(description="a shape's file, or the id that /v1/shapes gave it")
]
FileOrText = UploadFile | str | None
Label = Annotated[str | None, Field(description="what to take from a label volume")]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelt option must not pass unnoticed


class ShapeForm(_Strict):
    file: UploadFile = Field(description="a mesh, a point cloud, a label volume or an atlas.npz")
    label: Label = None


class _PairForm(_Strict):
    source: FileOrId
    target: FileOrId
    hints: FileOrText = Field(None, description="a file of hints, its text, or JSON pairs")
    landmarks: FileOrText = Field(None, description="a file of landmarks on the source")
    base: int = Field(0, ge=0, le=1, description="the first vertex in `landmarks` and `ignore`")
    aligned: bool = Field(False, description="the shapes are in one frame already")
    mirror: Literal["auto", "never", "always"] = "auto"
    label: Label = None
    model: str | None = Field(None, description="a built-in name; by default the server's model")
    find_subject: bool | None = Field(None, description="set aside strays, floors and clutter")
    refinements: str | None = Field(None, description="in place of the model's own")
    output: str = Field(
        "json", description="json, or the extension of a file that the command writes, such as npz"
    )


class MatchForm(_PairForm):
    precise: bool = Field(False, description="take the map from a registration")


class RegisterForm(_PairForm):
    stiffness: Literal["rigid", "similarity", "stiff", "medium", "loose"] = "medium"
    ignore: FileOrText = Field(None, description="source vertices that only ride along")
    match: UploadFile | None = Field(None, description="the .npz of an earlier match, to reuse")


class LandmarkMove(_Strict):
    """To a blend of up to three of the specimen's vertices; with none, it is marked as missing."""

    landmark: int = Field(ge=0, description="its row in the template's file, from 0")
    vertices: list[int] = Field([], max_length=3)
    weights: list[Annotated[float, Field(ge=0, le=1)]] = Field([], max_length=3)


class CorrectionForm(_Strict):
    hints: list[tuple[int, int]] | None = Field(None, description="all of them, for a new fit")
    move: LandmarkMove | None = None
    restore: int | None = Field(None, ge=0, description="a landmark to take from the fit again")


class Problem(BaseModel):
    error: str


class HealthReply(BaseModel):
    status: Literal["ok"]
    version: str


class ShapeReply(BaseModel):
    id: str
    name: str
    vertices: int
    triangles: int
    repairs: list[str]


class PlacedLandmark(BaseModel):
    name: str
    point: tuple[float, float, float] | None
    confidence: float | None


class MatchReply(BaseModel):
    """The arrays are those of the .npz, and follow the order of the uploaded files."""

    map: list[int] = Field(description="each source vertex's target vertex, from 0")
    source_overlap: list[float] = Field(description="the probability of existing on the target")
    target_overlap: list[float]
    vertex_confidence: list[float] | None
    triangle: list[int] | None = Field(None, description="of a precise match")
    barycentric: list[tuple[float, float, float]] | None = None
    landmarks: list[PlacedLandmark] | None = Field(None, description="on the target")
    confidence: float = Field(description="under 0.5, the match is probably wrong")
    doubt: str | None
    model: str | None
    mirrored: bool
    warnings: list[str]


class RegisterReply(MatchReply):
    vertices: list[tuple[float | None, float | None, float | None]] = Field(
        description="the source's, in the target's coordinates"
    )
    has_counterpart: list[bool]
    distances: list[float | None]
    deviations: list[float] | None = Field(None, description="if the source is an atlas")
    residual: float | None
    largest_distance: float | None
    folded_triangles: int
    crossing_triangles: int
    matrix: list[list[float]] | None
    with_counterpart: float
    largest_deviation: float | None = None
    symmetry: dict[str, float | list[float]] | None = Field(
        None, description="of a shape fitted to its own mirror image"
    )
