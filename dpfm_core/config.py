"""A model's settings. Checkpoints and bundles carry them whole."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from dpfm_core.errors import DpfmError

DEFAULT_REFINER = "attention"
DATA_NAME = r"^[A-Za-z][A-Za-z0-9_]{0,63}$"  # it becomes an argument's name, and part of a file's
DataWidths = dict[Annotated[str, Field(pattern=DATA_NAME)], Annotated[int, Field(ge=1, le=65536)]]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Choice(Settings):
    """A plugin and its options, written `resolvent` or `{name: resolvent, gamma: 0.5}`."""

    model_config = ConfigDict(extra="allow")
    name: str

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class GeometryConfig(Settings):
    """How a shape becomes a `Surface`."""

    resolution: int | None = Field(1000, ge=50, le=5000)  # None: the mesh's own vertices
    eigenpairs: int = Field(64, ge=4, le=512)
    # each: every shape to unit area. shared: both by the larger area, so units must agree.
    scaling: Literal["each", "shared"] = "each"
    centre: bool = True
    attention_ratio: float = Field(0.25, gt=0, le=1)  # share of the points that attention runs on
    attention_limit: int = Field(1024, ge=3)  # but never more than this many
    patches: bool = False  # give each point the small patch around it, for the local level

    @model_serializer(mode="wrap")
    def _stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value or key != "patches"}


class RefinerChoice(Choice):
    """Options with no name are the built-in refiner's, and are stored that way."""

    name: str = DEFAULT_REFINER

    @model_serializer(mode="wrap")
    def _stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {k: v for k, v in dump(self).items() if (k, v) != ("name", DEFAULT_REFINER)}


class OverlapChoice(Choice):
    """With no options, it is stored as its name alone."""

    @model_serializer(mode="wrap")
    def _stored(self, dump: SerializerFunctionWrapHandler) -> str | dict[str, Any]:
        return dump(self) if self.options else self.name


class FmapConfig(Settings):
    size: int = Field(30, ge=2)  # k
    mask: Choice = Field(default_factory=lambda: Choice(name="resolvent"))
    mask_weight: float = Field(100.0, ge=0)  # the paper's lambda
    # extracted, refined: those features as they are. overlap: refined, unit length, times overlap.
    features: Literal["extracted", "refined", "overlap"] = "refined"
    estimate_scale: bool = False  # put both spectra on one scale, from the predicted overlap


CueName = Literal["isometry", "similarity", "overlap", "forward", "backward", "size"]


class Calibration(Settings):
    """The confidence's logits: a bias plus weighted cues."""

    pair: dict[CueName, float]
    pair_bias: float
    point: dict[CueName, float]
    point_bias: float
    carry: float = 0.0  # weight of the pair's logit in each point's


class ModelConfig(Settings):
    geometry: GeometryConfig = Field(default_factory=GeometryConfig)
    extractor: Choice = Field(default_factory=lambda: Choice(name="diffusionnet"))
    local: Choice | None = None  # features of small patches, for placements and the extractor
    # Copied from the extractor's plugin, so that a bundle knows without it what to read.
    vertex_data: DataWidths = Field(default_factory=dict)
    features: int = Field(128, ge=1, le=4096)
    refiner: RefinerChoice | None = Field(default_factory=RefinerChoice)
    overlap: OverlapChoice | None = Field(default_factory=lambda: OverlapChoice(name="mlp"))
    # Report these sides as wholly in the overlap, for weights that never learnt it.
    all_present: Literal["neither", "source", "both"] = "neither"
    fmap: FmapConfig = Field(default_factory=FmapConfig)
    point_map: Literal["spectral", "features"] = "spectral"
    refinements: tuple[Choice, ...] = ()
    # If there are any, these replace them where the source is a small part of the target.
    small_part_refinements: tuple[Choice, ...] = ()
    # The mean cosine of matched features at which the confidence neither gains nor loses.
    doubtful_similarity: float | None = Field(None, ge=-1, le=1)
    # The same for the probability that both ends of a match are in the overlap.
    doubtful_overlap: float | None = Field(None, ge=0, le=1)
    calibration: Calibration | None = None  # replaces the doubtful levels
    # Pool a second opinion, let the judge give the confidence, and let it tell left from right.
    judge: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.fmap.size > self.geometry.eigenpairs:
            raise ValueError("fmap.size is larger than geometry.eigenpairs")
        if self.overlap is None and (self.fmap.estimate_scale or self.fmap.features == "overlap"):
            raise ValueError("fmap.estimate_scale and fmap.features: overlap need the overlap head")
        if self.local is not None and not (self.geometry.patches and self.geometry.resolution):
            raise ValueError("local needs geometry.patches, at a geometry.resolution")
        return self

    def refined_by(self, choices: tuple[Choice, ...]) -> Self:
        """With these refinements for every pair."""
        return self.model_copy(update={"refinements": choices, "small_part_refinements": ()})

    @model_serializer(mode="wrap")
    def _stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Newer settings only where they are used, so that earlier releases open the model."""
        newer = "local", "vertex_data", "calibration", "small_part_refinements", "judge"
        return {key: value for key, value in dump(self).items() if value or key not in newer}


# Changing these needs no training.
REFINEMENT_LISTS = "refinements", "small_part_refinements"
CONFIDENCE = "doubtful_similarity", "doubtful_overlap", "calibration", "judge"
AFTER_THE_NETWORK = {*REFINEMENT_LISTS, *CONFIDENCE}
S = TypeVar("S", bound=BaseModel)


def describe(error: ValidationError) -> str:
    """The first problem, in one line."""
    problem = error.errors()[0]
    where = ".".join(map(str, problem["loc"]))
    cause = "unknown setting" if problem["type"] == "extra_forbidden" else problem["msg"]
    return f"{where}: {cause}" if where else cause


def validated(kind: type[S], values: object, where: object) -> S:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise DpfmError(f"{where}: {describe(error)}") from error
