"""A textured strip of two quads and a triangle, with a UV seam."""

import numpy as np

OBJ = """# 3D Slicer output. SPACE=RAS
mtllib my looks.mtl
o strip
v 0 0 0
v 1 0 0
v 1 1 0
v 0 1 0
v 2 0 0
v 2 1 0
v 3 0 0
vt 0 0
vt 0.25 0
vt 0.25 1
vt 0 1
vt 0.5 0
vt 1 0
vt 1 1
vt 0.5 1
vn 0 0 1
usemtl Material #1
f 1/1/1 2/2/1 3/3/1 4/4/1
g right
usemtl paint
f 2/5/1 5/6/1 6/7/1 3/8/1
f 5/6/1 7/5/1 6/7/1
"""
MTL = """newmtl Material #1
Kd 1 1 1
map_Kd -s 1 1 1 maps\\my skin.png
newmtl paint
Kd 1 0 0
Ns 7
"""
MOVED = np.random.default_rng(0).integers(-99, 99, (7, 3)) / 8
TRIANGLES = [[0, 1, 2], [0, 2, 3], [1, 4, 5], [1, 5, 2], [4, 6, 5]]
CORNER_UV = (
    np.array(
        [[0, 0], [1, 0], [1, 4], [0, 4], [2, 0], [4, 0], [4, 4], [2, 4], [4, 0], [2, 0], [4, 4]]
    )
    / 4
)
TRIANGLE_UV = CORNER_UV[[0, 1, 2, 0, 2, 3, 4, 5, 6, 4, 6, 7, 8, 9, 10]]
SKIN = (10, 200, 30)
