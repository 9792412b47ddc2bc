"""The whole network as one module, for people's own training loops."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from dpfm_core.config import ModelConfig, validated
from dpfm_core.data.working_surface import working_surface
from dpfm_core.network.checkpoint import save_checkpoint
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Prediction
from dpfm_core.preparation.discretise import Discretised, pair_scales
from dpfm_core.storage.files import PathLike
from dpfm_core.training.api import starting_point
from dpfm_core.training.inheritance import freeze, inherit


class Network(nn.Module):
    """The network that `train` would start from, given the same `config` and `overrides`."""

    def __init__(
        self,
        config: PathLike | Mapping[str, Any] = "default",
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        settings, initial = starting_point(config, overrides or {})
        self._model = Dpfm(validated(ModelConfig, settings.get("model", {}), "model"))
        self._notice = settings.get("notice")
        if initial is not None:
            inherit(self._model, initial, settings["init"], settings.get("init_strict", True))
        frozen = settings.get("freeze", ())
        freeze(self._model, [frozen] if isinstance(frozen, str) else frozen)

    def prepare(self, shape: object) -> Discretised:
        """One shape at this network's working resolution. Keep it: it needs no gradient."""
        config = self._model.config
        return working_surface(shape, vertex_data=config.vertex_data, **dict(config.geometry))

    def forward(self, source: Discretised, target: Discretised) -> Prediction:
        scales = pair_scales(self._model.config.geometry, source.scale, target.scale)
        return self._model(source.at_scale(scales[0]), target.at_scale(scales[1]))

    def save(self, path: PathLike) -> None:
        """A checkpoint for `Matcher`, `dpfm-export` and `init`."""
        save_checkpoint(path, self._model, notice=self._notice)
