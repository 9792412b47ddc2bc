"""A training run's settings: a preset or YAML file, then overrides."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from dpfm_core.config import DEFAULT_REFINER, Choice, ModelConfig, Settings, validated
from dpfm_core.errors import DpfmError
from dpfm_core.formats import read_yaml
from dpfm_core.storage.files import PathLike

_PRESETS = Path(__file__).parent / "presets"


class LossTerm(Settings):
    """A weight alone, or `{weight: 1, ...}` with the plugin's options."""

    model_config = ConfigDict(extra="allow")
    weight: float = Field(1.0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_weight(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | cls) else {"weight": value}


class AugmentConfig(Settings):
    # On the coordinates that the extractor reads, at every step:
    rotate: Literal["none", "x", "y", "z", "any"] = "none"  # about this axis
    rotate_degrees: float = Field(180, ge=0, le=180)
    scale: float = Field(0.0, ge=0, lt=1)  # by up to this share either way
    jitter: float = Field(0.0, ge=0)
    bend: float = Field(0.0, ge=0, le=3)  # into another pose, by turns of about so many radians
    swap: bool = False  # exchange source and target half of the time
    mirror: bool = False  # reflect both shapes half of the time
    # On the shapes themselves, with operators computed for each version before training:
    versions: int = Field(1, ge=1)  # each is another resampling
    crop: float = Field(0.0, ge=0, le=1)  # chance that a version after the first is cut by a plane
    crop_least: float = Field(0.55, gt=0, le=0.95)  # the smallest share of the area that is left
    warp: float = Field(0.0, ge=0, le=0.5)  # strain of a smooth random deformation of those
    # Early steps can run on fewer of each shape's points, which is proportionally faster.
    thin_points: int | None = Field(None, ge=50)
    thin_until: float = Field(0.85, ge=0, le=1)  # share of the steps


class OptimiserConfig(Settings):
    name: Literal["adam", "muon"] = "adam"
    learning_rate: float = Field(1e-3, gt=0)
    weight_decay: float = Field(0.0, ge=0)
    # halving: after each third of the steps. linear: warm up, hold, then fall to zero.
    schedule: Literal["halving", "linear"] = "halving"
    clip: float | None = Field(None, gt=0)  # largest gradient norm


class ValidationConfig(Settings):
    data: Choice | None = None  # without it, `share` of the training pairs are held out
    share: float = Field(0.1, ge=0, lt=1)
    pairs: int = Field(24, ge=1)  # at most
    every: int = Field(500, ge=1)  # steps
    select: Literal["error", "miou"] = "error"  # unlabelled data is judged by its loss

    @field_validator("data", mode="before")
    @classmethod
    def _folder(cls, value: Any) -> Any:
        return _dataset_choice(value)


class TrainConfig(Settings):
    data: Choice
    model: ModelConfig = Field(default_factory=ModelConfig)
    losses: dict[str, LossTerm]
    augment: AugmentConfig = Field(default_factory=AugmentConfig)
    optimiser: OptimiserConfig = Field(default_factory=OptimiserConfig)
    validation: ValidationConfig = Field(default_factory=ValidationConfig)
    steps: int = Field(3000, ge=0)
    batch: int = Field(1, ge=1)  # pairs a step on each device
    seed: int = Field(0, ge=0)
    init: str | None = None  # a checkpoint or built-in model to fine-tune
    init_strict: bool = True  # else `model` may differ from it, and takes the weights that fit
    freeze: tuple[str, ...] = ()  # parts, or modules in them, that are not trained
    local_steps: int = Field(0, ge=0)  # that train the local level, before the others
    notice: str | None = None  # terms of use, stored in the checkpoint
    # These may change when a run is resumed:
    max_minutes: float | None = Field(None, gt=0)
    save_every: int = Field(100, ge=1)
    precision: Literal["float32", "bfloat16"] = "float32"
    stack: bool = False  # a step's pairs go through the network as one batch
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    devices: int = Field(1, ge=1)
    nodes: int = Field(1, ge=1)
    workers: int | None = Field(None, ge=0)  # processes that prepare shapes; default: every core
    store: str | None = None  # folder for prepared shapes; default: inside the run's folder

    @field_validator("data", mode="before")
    @classmethod
    def _folder(cls, value: Any) -> Any:
        return _dataset_choice(value)

    @field_validator("freeze", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _local_level_is_free(self) -> Self:
        if self.local_steps and any(name.partition(".")[0] == "local" for name in self.freeze):
            raise ValueError("local_steps would train the frozen local level")
        return self

    @field_validator("losses")
    @classmethod
    def _some_weight(cls, losses: dict[str, LossTerm]) -> dict[str, LossTerm]:
        if not any(term.weight for term in losses.values()):
            raise ValueError("at least one loss needs a weight above 0")
        return {name: term for name, term in losses.items() if term.weight}


FREE_ON_RESUME = {
    *("steps", "max_minutes", "save_every", "precision", "accelerator", "workers", "store"),
    *("devices", "nodes", "notice", "validation", "stack"),
}


def _dataset_choice(value: Any) -> Any:
    """A folder alone, or options with no name, leave the layout to be recognised."""
    if isinstance(value, str | Path):
        return {"name": "auto", "path": str(value)}
    if isinstance(value, Mapping):
        plain = {key: str(each) if isinstance(each, Path) else each for key, each in value.items()}
        return {"name": "auto", **plain}
    return value


def presets() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.yaml"))


def read_settings(
    source: PathLike | Mapping[str, Any], as_changes: bool = False, _depth: int = 0
) -> dict[str, Any]:
    """A preset, a YAML file or a mapping. Its key `base` names another to start from.

    `as_changes` leaves out the architectures of the presets that train from scratch.
    """
    folder = Path()
    if isinstance(source, Mapping):
        values = dict(source)
    elif str(source) in presets():
        values = read_yaml(_PRESETS / f"{source}.yaml")
        if as_changes and "init" not in values:
            values.pop("model", None)
    elif Path(source).is_file():
        values, folder = read_yaml(source), Path(source).parent
    else:
        raise DpfmError(f"{source}: no such file or preset; the presets: {', '.join(presets())}")
    if (base := values.pop("base", None)) is None:
        return values
    if _depth > 8:
        raise DpfmError(f"{source}: `base` leads round in a circle")
    base = base if base in presets() else folder / str(base)
    return merged(read_settings(base, as_changes, _depth + 1), values)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` laid over `base`. Keys may be dotted. Another plugin starts with no options."""
    result = dict(base)
    for dotted, value in changes.items():
        key, _, rest = str(dotted).partition(".")
        old = result.get(key)
        if rest:
            value = {rest: value}
        if isinstance(value, Mapping):
            old = _spelt_out(key, old)
            name = old.get("name", DEFAULT_REFINER if key == "refiner" else None)
            same = value.get("name", name) == name or key == "optimiser"
            value = merged(old if same else {}, value)
        elif key == "data" and value is not None and isinstance(old, Mapping) and "name" not in old:
            value = {**old, "path": value}  # a folder fills in the preset's selection of shapes
        result[key] = value
    return result


def _spelt_out(key: str, value: Any) -> Mapping[str, Any]:
    """The mapping that a short form stands for."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, str | Path):
        return {"path" if key == "data" else "name": value}
    return {} if value is None else {"weight": value}


def train_config(values: Mapping[str, Any], where: object) -> TrainConfig:
    if values.get("data") is None:
        raise DpfmError(f"{where}: no training data; give a folder of shapes")
    return validated(TrainConfig, values, where)
