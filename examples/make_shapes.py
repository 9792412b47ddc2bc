"""Write eight poses of one lobed shape, with the same faces: python make_shapes.py DIR [SEED]"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

rng = np.random.default_rng(int(sys.argv[2]) if len(sys.argv) > 2 else 0)
ball = rng.normal(size=(1500, 3))
ball /= np.linalg.norm(ball, axis=1, keepdims=True)
faces = ConvexHull(ball).simplices
faces = np.where(np.linalg.det(ball[faces])[:, None] > 0, faces, faces[:, ::-1])  # wound outward
lobes = np.array([[0, 0, 1], [0.9, 0, -0.4], [-0.5, 0.8, -0.3], [-0.6, -0.7, 0.4]])

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for number in range(8):
    lengths = [2.0, 1.4, 0.9, 0.5] * rng.uniform(0.9, 1.1, 4)
    vertices = ball * (1 + np.exp(6 * (ball @ lobes.T - 1)) @ lengths)[:, None]
    vertices[:, :2] += rng.normal(0, 0.06, 2) * vertices[:, 2:] ** 2  # bend
    with (folder / f"pose{number}.obj").open("w") as file:
        np.savetxt(file, vertices, "v %.5f %.5f %.5f")
        np.savetxt(file, faces + 1, "f %d %d %d")
