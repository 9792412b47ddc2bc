"""`train`, the entry point for Python and the command line."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpfm_core.storage.files import PathLike

if TYPE_CHECKING:
    from dpfm_core.config import ModelConfig
    from dpfm_core.network.model import Dpfm


@dataclass(frozen=True)
class Trained:
    checkpoint: Path  # the best model so far
    step: int
    finished: bool  # False if the time budget ran out; call `train` again to go on
    validation: dict[str, float]  # of that checkpoint
    main_process: bool  # False in DDP's other processes, which do not validate
    best_step: int | None = None  # at which that checkpoint was written


def train(
    data: PathLike | None = None,
    output: PathLike = "runs/default",
    *,
    config: PathLike | Mapping[str, Any] = "default",
    overrides: Mapping[str, Any] | None = None,
    quiet: bool = False,
) -> Trained:
    """Train on the folder `data`, or resume the run in `output`. Needs the [train] extra.

    `config` is a preset, a YAML file or a mapping; `overrides` may have dotted keys.
    """
    from dpfm_core.training.config import train_config
    from dpfm_core.training.run import Run

    changes = ({} if data is None else {"data": str(data)}) | dict(overrides or {})
    values, initial = starting_point(config, changes, to_train=True)
    settings = train_config(values, "config" if isinstance(config, Mapping) else config)
    if initial is not None and not quiet:
        _say_whose_confidence(settings.model, initial.config, settings.init)
    run = Run(settings, Path(output), initial, quiet)
    progress = run.train()
    finished = progress.step >= settings.steps
    main = run.fabric.is_global_zero
    return Trained(run.best_path, progress.step, finished, progress.best, main, progress.best_step)


def _say_whose_confidence(new: "ModelConfig", old: "ModelConfig", name: str | None) -> None:
    if new.judge:
        note = "the judge learnt from the built-in model's mistakes, and not from this one's"
    elif new.calibration is None and old.calibration is not None:
        note = f"the calibration of {name} does not hold for new weights, and is left out"
    else:
        return
    logging.getLogger("dpfm").warning("%s; check the confidence on pairs that you know", note)


def starting_point(
    config: PathLike | Mapping[str, Any], overrides: Mapping[str, Any], *, to_train: bool = False
) -> tuple[dict[str, Any], "Dpfm | None"]:
    """The settings, not yet validated, and the model that their `init` names."""
    from dpfm_core.config import AFTER_THE_NETWORK
    from dpfm_core.network.checkpoint import load_model, read_checkpoint
    from dpfm_core.training.config import merged, read_settings
    from dpfm_core.training.inheritance import with_wrapped

    base = read_settings(config)
    if (init := merged(base, overrides).get("init")) is None:
        return merged(base, overrides), None
    initial = load_model(checkpoint_of(str(init)))
    own = base.get("model")
    after = own if isinstance(own, Mapping) and own.keys() <= AFTER_THE_NETWORK else {}
    inherited = initial.config.model_dump(
        mode="json", exclude={"calibration"} if to_train else None
    )
    base["model"] = inherited | dict(after)
    if merged(base, overrides).get("init_strict") is False:
        changes = read_settings(config, as_changes=True).get("model")
        base["model"] = merged(inherited, changes if isinstance(changes, Mapping) else {})
    values = merged(base, {**overrides, "init": str(init)})
    if isinstance(values["model"], Mapping):
        values["model"] = with_wrapped(values["model"], initial.config)
    values.setdefault("notice", read_checkpoint(checkpoint_of(str(init))).get("notice"))
    return values, initial


def checkpoint_of(name: str) -> Path:
    """A built-in model's checkpoint, else the file of that name."""
    built_in = Path(__file__).parent / "checkpoints" / f"{name}.pt"
    return built_in if name.isidentifier() and built_in.is_file() else Path(name)
