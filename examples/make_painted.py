"""Write lumpy balls whose points only colour tells apart: python make_painted.py FOLDER [SEED]

All have the same faces and the same painting, under lumps and a rotation of their own.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

HEADER = """ply
format ascii 1.0
element vertex {}
property float x
property float y
property float z
property uchar red
property uchar green
property uchar blue
element face {}
property list uchar int vertex_indices
end_header
"""

rng = np.random.default_rng(int(sys.argv[2]) if len(sys.argv) > 2 else 0)
ball = rng.normal(size=(1200, 3))
ball /= np.linalg.norm(ball, axis=1, keepdims=True)
faces = ConvexHull(ball).simplices
faces = np.where(np.linalg.det(ball[faces])[:, None] > 0, faces, faces[:, ::-1])  # wound outward

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for number in range(8):
    lumps = np.sin(ball @ rng.normal(0, 2, (3, 6)) + rng.uniform(0, 2 * np.pi, 6)).mean(axis=1)
    vertices = Rotation.random(rng=rng).apply(ball * (1 + 0.4 * lumps[:, None]))
    colours = np.clip(128 + 100 * ball + rng.normal(0, 10, ball.shape), 0, 255)
    with (folder / f"ball{number}.ply").open("w") as file:
        file.write(HEADER.format(len(vertices), len(faces)))
        np.savetxt(file, np.hstack([vertices, colours]), "%.5f %.5f %.5f %d %d %d")
        np.savetxt(file, faces, "3 %d %d %d")
