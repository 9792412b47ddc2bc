"""`train`, the entry point for Python and the command line."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dpfm_core.storage.files import PathLike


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
    from dpfm_core.config import AFTER_THE_NETWORK
    from dpfm_core.network.checkpoint import load_model
    from dpfm_core.training.config import merged, read_settings, train_config
    from dpfm_core.training.run import Run

    base = read_settings(config)
    changes = ({} if data is None else {"data": str(data)}) | dict(overrides or {})
    initial = None
    if (init := merged(base, changes).get("init")) is not None:
        initial = load_model(checkpoint_of(str(init)))
        own = base.get("model")
        after = own if isinstance(own, Mapping) and own.keys() <= AFTER_THE_NETWORK else {}
        base["model"] = {**initial.config.model_dump(mode="json"), **after}
        changes["init"] = str(init)
    settings = train_config(
        merged(base, changes), "config" if isinstance(config, Mapping) else config
    )
    run = Run(settings, Path(output), initial, quiet)
    progress = run.train()
    finished = progress.step >= settings.steps
    main = run.fabric.is_global_zero
    return Trained(run.best_path, progress.step, finished, progress.best, main, progress.best_step)


def checkpoint_of(name: str) -> Path:
    """A built-in model's checkpoint, else the file of that name."""
    built_in = Path(__file__).parent / "checkpoints" / f"{name}.pt"
    return built_in if name.isidentifier() and built_in.is_file() else Path(name)
