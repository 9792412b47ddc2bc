"""A mesh or point cloud exactly as the user gave it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass(frozen=True, eq=False)
class Shape:
    """Vertices in the user's order and units. A point cloud has no faces."""

    vertices: np.ndarray  # (n, 3) float64
    faces: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.int64))  # (f, 3) int64
    name: str = "shape"  # the path it was read from, or a label, for messages
    normals: np.ndarray | None = None  # (n, 3) as the file gave them; only a cloud's are used
    vertex_data: Mapping[str, np.ndarray] = field(default_factory=dict)  # (n,) or (n, c) by name
    path: Path | None = None  # its file, in or beside which more vertex data may lie
    content: bytes | None = field(default=None, repr=False)  # its file, if given as bytes

    @property
    def is_cloud(self) -> bool:
        return len(self.faces) == 0
