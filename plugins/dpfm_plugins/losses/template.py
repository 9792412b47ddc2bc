"""Contrast against a template that every training shape is registered to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from dpfm_core import DpfmError, Labels, Prediction
from dpfm_plugins.vectors import unit_rows

if TYPE_CHECKING:
    from torch import Tensor

_KERNEL = {0.05: 0.4, 0.12: 0.3, 0.35: 0.3}  # geodesic width: share


@dataclass(frozen=True)
class Template:
    """Each extracted feature must pick out its place on the dataset's template.

    Unlike `nce` it learns from every point, in the overlap or not. The template's features are
    fixed, and more alike the nearer two points are, so a wrong guess tends to be a near one.
    """

    points: Annotated[int, Field(ge=2)] = 1000
    softness: Annotated[float, Field(gt=0)] = 0.02  # of the labels, on a template of unit area
    temperature: Annotated[float, Field(gt=0)] = 0.04
    _tables: list[Tensor] = field(default_factory=list, init=False, repr=False, compare=False)

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        if labels is None or labels.template_distances is None:
            raise DpfmError("the template loss needs a dataset with a template, such as anny")
        if not self._tables:
            self._tables.extend(
                self._make_tables(labels.template_distances, prediction.source.features.shape[1])
            )
        codes, expected = self._tables
        total = prediction.fmap.new_zeros(())
        sides = (
            (prediction.source, labels.source_template),
            (prediction.target, labels.target_template),
        )
        for side, places in sides:
            queries = unit_rows(side.features) / self.temperature
            # The cross-entropy with soft labels; its linear part needs only their mean code.
            losses = (queries @ codes.T).logsumexp(dim=1) - (queries * expected[places]).sum(dim=1)
            total = total + losses.mean() / 2
        return total

    def _make_tables(self, distances: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Codes (points, width) by kernel PCA, and each template point's mean code (t, width)."""
        import torch

        squares = distances[:, : self.points].double().square()
        among = (squares[: self.points] + squares[: self.points].T) / 2
        kernel = torch.stack([share * (-among / (2 * s**2)).exp() for s, share in _KERNEL.items()])
        values, vectors = torch.linalg.eigh(kernel.sum(dim=0))
        vectors = vectors[:, -width:]
        # Signs are arbitrary; fixing them lets a run resume on another machine.
        signs = (torch.linspace(1, 0, len(vectors)).to(vectors).square() @ vectors).sign()
        codes = unit_rows(vectors * signs * values[-width:].clamp(min=0).sqrt())
        codes = torch.nn.functional.pad(codes, (0, width - codes.shape[1]))
        soft = (-squares / (2 * self.softness**2)).softmax(dim=1)
        return codes.float(), (soft @ codes).float()
