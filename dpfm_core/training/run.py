"""One training run: its data, its loop and its checkpoints."""

import logging
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from dpfm_core.config import AFTER_THE_NETWORK
from dpfm_core.data.datasets import check_dataset, open_dataset
from dpfm_core.errors import DpfmError
from dpfm_core.formats.vertex_data import vertex_data_of
from dpfm_core.network.checkpoint import (
    FORMAT_VERSION,
    load_weights,
    read_checkpoint,
    save_checkpoint,
)
from dpfm_core.network.model import Dpfm, spelt_out
from dpfm_core.plugin.protocols import Dataset, EndlessDataset, GeneratedDataset
from dpfm_core.storage.files import check_writable, exclusive
from dpfm_core.storage.versions import require_version
from dpfm_core.training.config import FREE_ON_RESUME, TrainConfig, train_config
from dpfm_core.training.devices import make_fabric
from dpfm_core.training.examples import EndlessExamples, Example, Examples, Pair
from dpfm_core.training.inheritance import freeze, inherit
from dpfm_core.training.local_level import train_local_level
from dpfm_core.training.objective import Objective
from dpfm_core.training.optimiser import learning_rate, make_optimisers
from dpfm_core.training.preparation import prepare
from dpfm_core.training.progress import Bar
from dpfm_core.training.record import training_record
from dpfm_core.training.validation import Validator, hold_out, spread
from dpfm_core.training.views import Views, surface_inputs

_log = logging.getLogger("dpfm")
_MOST_BAD_STEPS = 20
_LOG_EVERY = 20
_LOCAL_SHAPES = 1000
_HELD_ROUND = 10**6  # of an endless dataset; no run gets that far
_CHECKING_SECONDS = 3  # before the first step; the other pairs are checked when first drawn


@dataclass
class Progress:
    step: int = 0
    minutes: float = 0.0  # spent in steps, over all sittings
    best_step: int | None = None
    best: dict[str, float] = field(default_factory=dict)  # validation figures of model.pt


class Run:
    def __init__(
        self, config: TrainConfig, folder: Path, initial: Dpfm | None, quiet: bool
    ) -> None:
        self._started = time.monotonic()
        self.config, self.folder = config, folder
        self.best_path, self._last_path = folder / "model.pt", folder / "last.pt"
        check_writable(self._last_path)
        self.fabric = make_fabric(config, folder)
        _seed_torch(config.seed)
        self.model = Dpfm(config.model)
        self._objective = Objective(self.model, config.losses, config.steps)
        if initial is not None:
            inherit(self.model, initial, str(config.init), config.init_strict)
        freeze(self.model, config.freeze)
        self._resumed = self._earlier_run()
        self._best_is_stale = self._resumed is not None
        self._quiet = quiet
        self.progress = Progress()

    def _earlier_run(self) -> dict[str, Any] | None:
        if not self._last_path.exists():
            if self.best_path.exists():
                raise DpfmError(f"{self.best_path}: already exists; choose another output folder")
            return None
        content = read_checkpoint(self._last_path)
        require_version(content.get("format_version"), FORMAT_VERSION, self._last_path)
        if "training" not in content:
            raise DpfmError(f"{self._last_path}: holds no run to resume; choose another folder")
        before = train_config(content["training"], self._last_path)
        for name in TrainConfig.model_fields.keys() - FREE_ON_RESUME:
            if _plain(before, name) != _plain(self.config, name):
                raise DpfmError(
                    f"{self._last_path}: was started with other `{name}` settings; "
                    "repeat them to resume, or choose another output folder"
                )
        load_weights(self.model, content["weights"], self._last_path)
        return content

    def _bar(self, items: Iterable[Any], **options: Any) -> Bar:
        hidden = self._quiet or not self.fabric.is_global_zero
        return Bar(items, disable=hidden, **options)

    def _say(self, message: str, *values: object) -> None:
        if self.fabric.is_global_zero:
            with tqdm.external_write_mode(sys.stderr):
                _log.info(message, *values)

    def _checked(self, dataset: Dataset, pairs: Iterable[Pair]) -> bool:
        """Whether the pairs are labelled. One process is enough to find a bad file."""
        if isinstance(dataset, GeneratedDataset):
            return True
        return check_dataset(dataset, pairs if self.fabric.is_global_zero else ())

    def _load_data(self) -> None:
        config = self.config
        dataset = held_dataset = open_dataset(config.data)
        deadline = time.monotonic() + _CHECKING_SECONDS
        self._checked(dataset, takewhile(lambda _: time.monotonic() < deadline, dataset.pairs()))
        if config.validation.data is None and isinstance(dataset, EndlessDataset):
            pairs, held = (
                list(dataset.pairs()),
                spread(dataset.round(_HELD_ROUND), config.validation.pairs),
            )
        elif config.validation.data is None:
            pairs, held = hold_out(dataset.pairs(), config.validation)
        else:
            held_dataset = open_dataset(config.validation.data)
            pairs = list(dataset.pairs())
            held = spread(held_dataset.pairs(), config.validation.pairs)
        labelled = self._checked(held_dataset, held)
        store = Path(config.store or self.folder / "prepared")
        inputs = surface_inputs(self.model), self.model.config.vertex_data
        if widths := self.model.config.vertex_data:  # or a missing file would show only much later
            for name in dict.fromkeys(name for pair in held for name in pair):
                vertex_data_of(held_dataset.shape(name), widths)
        self._views = Views(dataset, config, store, *inputs)
        self._dataset = dataset
        self._examples = (
            EndlessExamples(dataset, self._views, config, self.model.tensor)
            if isinstance(dataset, EndlessDataset)
            else Examples(dataset, pairs, self._views, config, self.model.tensor)
        )
        self._validator = Validator(held_dataset, held, self.model) if held and labelled else None
        self._held_count = len(held)
        self._record = training_record(config) | {
            "pairs": len(pairs),
            "validation_pairs": len(held),
        }
        self._held_examples = None
        if held and not labelled:
            plain = config.model_copy(update={"augment": type(config.augment)()})
            views = Views(held_dataset, plain, store, *inputs)
            self._held_examples = Examples(held_dataset, held, views, plain, self.model.tensor)
        self._say("%d training pairs, %d validation pairs", len(pairs), len(held))

    def _prepare_shapes(self) -> None:
        fabric, views = self.fabric, self._views
        versions = range(self.config.augment.versions)
        every = [(name, version) for name in self._examples.names for version in versions]
        mine = every[fabric.local_rank :: self.config.devices]
        missing = [each for each in mine if not views.is_ready(*each)]
        prepared = prepare(views, missing, self.config)
        for _ in self._bar(prepared, total=len(missing), desc="preparing", unit="shape"):
            if self._out_of_time():
                break

    def _out_of_time(self) -> bool:
        budget = self.config.max_minutes
        return budget is not None and time.monotonic() - self._started > 60 * budget

    def _anywhere(self, flag: bool) -> bool:
        """Whether any process raised the flag, so that all take the same branch."""
        if self.fabric.world_size == 1:
            return flag
        return bool(self.fabric.all_reduce(torch.tensor(float(flag)), reduce_op="sum"))

    def train(self) -> Progress:
        fabric = self.fabric
        fabric.launch()
        with exclusive(self._last_path, self.folder) if fabric.is_global_zero else nullcontext():
            self._objective.to(fabric.device)
            self._load_data()
            with closing(self._examples):
                self._train()
            fabric.logger.finalize("success")
            fabric.barrier()
        return self.progress

    def _train(self) -> None:
        config, fabric = self.config, self.fabric
        if config.steps or self._resumed:  # what cannot work should say so before the long part
            step = self._resumed["progress"]["step"] if self._resumed else 0
            self._objective.try_out(
                partial(self._examples.draw, self._first_example(step), thin=False)
            )
        self._optimisers = make_optimisers(self.model, config.optimiser)
        if list(self._objective.losses.parameters()):
            self._optimisers += make_optimisers(self._objective.losses, config.optimiser)
        if self._resumed is not None:
            self._resume(self._resumed)
        elif config.local_steps:
            self._train_local_level()
        if self.progress.step < config.steps and not isinstance(self._dataset, EndlessDataset):
            self._prepare_shapes()
        self._wrapped = fabric.setup_module(self._objective)
        self._read_ahead: dict[int, list[Future[Example]]] = {}
        self._reader = ThreadPoolExecutor(1)
        try:
            self._loop()
        finally:  # after an error, each waiting draw would make its round again
            self._reader.shutdown(cancel_futures=True)

    def _train_local_level(self) -> None:
        if self.model.local is None:
            raise DpfmError("local_steps needs a local level; set model.local")
        steps, shapes = (
            self.config.local_steps,
            map(self._dataset.shape, self._examples.names[:_LOCAL_SHAPES]),
        )
        losses = train_local_level(self.model, shapes, steps, self.config.seed)
        last = list(self._bar(losses, total=steps, desc="local level", unit="step"))[-100:]
        self._say("the local level's loss: %.2f", np.mean(last))
        self._save_last()

    def _resume(self, content: dict[str, Any]) -> None:
        self.progress = Progress(**content["progress"])
        if content.get("losses"):
            load_weights(self._objective.losses, content["losses"], self._last_path)
        # A run stored without its losses' weights has no optimisers for them either.
        for optimiser, state in zip(self._optimisers, content["optimisers"], strict=False):
            optimiser.load_state_dict(state)
        self._say("resuming at step %d", self.progress.step)

    def _loop(self) -> None:
        config, progress = self.config, self.progress
        sums: Counter[str] = Counter()
        bad_steps, validated = 0, self._resumed is not None and progress.step < config.steps
        bar = self._bar(
            range(progress.step, config.steps),
            initial=progress.step,
            total=config.steps,
            unit="step",
        )
        for step in bar:
            if self._anywhere(self._out_of_time()):
                self._say("the time budget is spent at step %d; run again to go on", step)
                break
            began = time.monotonic()
            values = self._step(step)
            bad_steps = 0 if values else bad_steps + 1
            if bad_steps >= min(_MOST_BAD_STEPS, config.steps):
                raise DpfmError(
                    f"the loss or its gradient was not finite for {bad_steps} steps in a row; "
                    "lower the learning rate or check the losses"
                )
            progress.step, validated = step + 1, False
            progress.minutes += (time.monotonic() - began) / 60
            sums.update({**values, "steps": 1} if values else {})
            if progress.step % _LOG_EVERY == 0 and (count := sums.pop("steps", 0)):
                means = {name: total / count for name, total in sums.items()}
                self.fabric.log_dict({f"loss/{k}": v for k, v in means.items()}, progress.step)
                bar.set_postfix(means, refresh=False)
                sums.clear()
            if progress.step % config.validation.every == 0:
                self._validate()
                validated = True
            elif progress.step % config.save_every == 0:
                self._save_last()
        bar.close()
        if not validated or progress.best_step is None:
            self._validate()

    def _first_example(self, step: int) -> int:
        return (step * self.fabric.world_size + self.fabric.global_rank) * self.config.batch

    def _draws(self, step: int) -> list[Callable[[], Example]]:
        config, first = self.config, self._first_example(step)
        thin = step < config.augment.thin_until * config.steps
        return [partial(self._examples.draw, first + i, thin=thin) for i in range(config.batch)]

    def _start_reading(self, step: int) -> list[Future[Example]]:
        return list(map(self._reader.submit, self._draws(step)))

    def _step(self, step: int) -> dict[str, float]:
        """The mean losses; empty if they were not finite, and the weights then do not move."""
        config, fabric = self.config, self.fabric
        _seed_torch(config.seed, self._first_example(step) + 1)
        self._objective.train()
        self._objective.step = step
        self._objective.zero_grad()
        means: Counter[str] = Counter()
        if config.stack:  # the network is then quick enough for reading shapes to hold it up
            futures = self._read_ahead.pop(step, None) or self._start_reading(step)
            self._read_ahead = {step + 1: self._start_reading(step + 1)}
            passes: list[list[Callable[[], Example]]] = [[future.result for future in futures]]
        else:
            passes = [[draw] for draw in self._draws(step)]
        for together in passes:
            with fabric.no_backward_sync(self._wrapped, enabled=together is not passes[-1]):
                values = self._wrapped(*together)
                if not values["total"].requires_grad:
                    raise DpfmError("the losses do not depend on the network's weights")
                fabric.backward(values["total"] / len(passes))
            means.update({name: value.item() / len(passes) for name, value in values.items()})
        norm = torch.nn.utils.clip_grad_norm_(
            self._objective.parameters(), config.optimiser.clip or math.inf
        )
        if self._anywhere(not math.isfinite(means["total"] + norm.item())):
            _log.warning("step %d skipped: the loss or its gradient is not finite", step + 1)
            return {}
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = learning_rate(config.optimiser, step, config.steps)
            with fabric.autocast():  # for Muon's matrix products
                optimiser.step()
        return dict(means)

    @torch.no_grad()
    def _figures(self) -> dict[str, float]:
        self._objective.eval()
        self._objective.step = self.config.steps  # an annealed loss must compare across steps
        if self._validator is not None:
            return self._validator()
        if self._held_examples is None:
            return {}
        _seed_torch(self.config.seed)
        examples = (
            partial(self._held_examples.draw, i, thin=False) for i in range(self._held_count)
        )
        return {
            "loss": sum(self._objective(e)["total"].item() for e in examples) / self._held_count
        }

    def _rescore_best(self) -> None:
        """The validation's files or settings may have changed since model.pt was scored."""
        self._best_is_stale = False
        progress = self.progress
        if not self.best_path.exists():
            progress.best_step, progress.best = None, {}
            return
        content, latest = read_checkpoint(self.best_path), deepcopy(self.model.state_dict())
        load_weights(self.model, content.get("weights"), self.best_path)
        stored = Progress(**content.get("progress", asdict(progress)))
        stored.best = self._figures()
        progress.best_step, progress.best = stored.best_step, stored.best
        self._save(self.best_path, stored)
        self.model.load_state_dict(latest)

    def _validate(self) -> None:
        if not self.fabric.is_global_zero:
            return
        if self._best_is_stale:
            self._rescore_best()
        progress, figures = self.progress, self._figures()
        if figures:
            self.fabric.log_dict({f"validation/{k}": v for k, v in figures.items()}, progress.step)
            self._say(
                "step %d: %s", progress.step, ", ".join(f"{k} {v:.2f}" for k, v in figures.items())
            )
        name = "loss" if "loss" in figures else self.config.validation.select
        if figures and name not in figures:
            _log.warning("no validation pair has a true match, so miou chooses the best model")
            name = "miou"
        sign = -1 if name == "miou" else 1
        better = not figures or sign * figures[name] <= sign * progress.best.get(
            name, sign * math.inf
        )
        if progress.best_step is None:
            self._save_last()  # first, so that a kill cannot leave a model.pt with no run beside it
        if better:
            progress.best_step, progress.best = progress.step, figures
            self._save(self.best_path, progress)
        self._save_last()

    def _save(self, path: Path, progress: Progress, **extra: Any) -> None:
        scores = progress.best if progress.best_step == progress.step else {}
        record = self._record | {"steps": progress.step, "scores": scores}
        about = {"progress": asdict(progress), "notice": self.config.notice, "record": record}
        save_checkpoint(path, self.model, **about, **extra)

    def _save_last(self) -> None:
        if self.fabric.is_global_zero:
            self._save(
                self._last_path,
                self.progress,
                optimisers=[optimiser.state_dict() for optimiser in self._optimisers],
                losses=self._objective.losses.state_dict() if self.progress.step else {},
                training=self.config.model_dump(mode="json"),
            )


def _seed_torch(seed: int, stream: int = 0) -> None:
    """The CPU's generator reads only 32 bits of its seed, so both numbers are hashed into them."""
    mixed = np.random.SeedSequence(seed, spawn_key=[stream]).generate_state(1, np.uint64)
    torch.manual_seed(int(mixed[0]))


def _plain(config: TrainConfig, name: str) -> object:
    """One setting, in a form that does not depend on which defaults were written out."""
    if name != "model":
        return config.model_dump(mode="json", include={name})
    network = spelt_out(config.model.refined_by(()))
    return network.model_dump(mode="json", exclude=AFTER_THE_NETWORK)
