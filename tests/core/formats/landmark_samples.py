"""Landmark files as their own programs write them."""

import json

import numpy as np

from dpfm_core import Shape

POINTS = np.array([[1.5, 2, 3], [4, 5.25, 6], [7, 8, -9.5], [3, 9, 1]])
SHAPE = Shape(POINTS, name="skull.ply")
FCSV = "# Markups fiducial file version = 5.6\n# CoordinateSystem = {}\n# columns = " + (
    "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
)


def markups(system, sign):
    controls = [
        {"id": "7", "label": "nose", "position": [7 * sign, 8 * sign, -9.5]},
        {"id": "8", "label": "gone", "position": "", "positionStatus": "undefined"},
        {"id": "9", "label": "ear", "position": [1.5 * sign, 2 * sign, 3]},
    ]
    return json.dumps({"markups": [{"type": "Curve", **system, "controlPoints": controls}]})


NAMED, UNNAMED, NUMBERED = ["nose", "gone", "ear"], [""] * 3, ["1", "2", "3"]
# Each holds vertex 2, a missing landmark and vertex 0.
SAMPLES = {
    "lps.mrk.json": (markups({"coordinateSystem": "LPS"}, 1), NAMED),
    "ras.mrk.json": (markups({"coordinateSystem": "RAS"}, -1), NAMED),
    "unstated.json": (markups({}, 1), NAMED),
    "lps.fcsv": (
        FCSV.format("LPS") + "a,7,8,-9.5,0,0,0,1,1,1,0,nose,,,2,0\n"
        'b,0,0,0,0,0,0,1,1,1,0,gone,"x, y",,0,0\nc,1.5,2,3,0,0,0,1,1,1,0,ear,,,2,0\n',
        NAMED,
    ),
    "ras.fcsv": (
        FCSV.format("0") + "a,-7,-8,-9.5,0,0,0,1,1,1,0,nose,,\n"
        "b,,,,0,0,0,1,1,1,0,gone,,\nc,-1.5,-2,3,0,0,0,1,1,1,0,ear,,\n",
        NAMED,
    ),
    # Slicer's copy of a Windows file keeps each old line end in the last named column.
    "resaved.fcsv": (
        FCSV.format("LPS") + "1,7,8,-9.5,0,0,0,1,1,1,0,nose,,\r,2,0\n"
        "2,3,9,1,0,0,0,1,1,1,0,gone,,\r,3,0\n3,1.5,2,3,0,0,0,1,1,1,0,ear,,vtk4\r,2,0\r\n",
        NAMED,
    ),
    "slicer3.fcsv": ("nose,-7,-8,-9.5,1,1\ngone,,,,1,1\near,-1.5,-2,3,1,1\n", NAMED),
    "slicer.csv": ("label,r,a,s,defined\nnose,-7,-8,-9.5,1\ngone,0,0,0,0\near,-1.5,-2,3,1", NAMED),
    "slicer.tsv": ("label\tl\tp\ts\nnose\t7\t8\t-9.5\ngone\t\t\t\near\t1.5\t2\t3\n", NAMED),
    "meshlab.pp": (
        '<!DOCTYPE PickedPoints>\n<PickedPoints>\n<point z="-9.5" x="7" y="8" name="nose"/>\n'
        '<point x="0" y="0" z="0" active="0" name="gone"/>\n'
        '<point x="1.5" y="2" z="3" active="1" name="ear"/>\n</PickedPoints>\n',
        NAMED,
    ),
    "editor.pts": ("Version 1.0\n3\nnose 7e0 8 -9.5\ngone 9999 9999 9999\near 1.5 2 3\n", NAMED),
    "scaled.tps": ("LM3=3\n14 16 -19\nNA NA NA\n3 4 6\nID=x\nSCALE=0.5\n", UNNAMED),
    "study.tps": (
        "LM3=1\n0 0 0\nID=0\nIMAGE=jaw.ply\n\n"
        "lm3=2\n7 8 -9.5\n-1 -1 -1\nCURVES=1\nPOINTS=1\n1.5 2 3\nID=1\nIMAGE=C:\\a\\Skull.ply\n",
        UNNAMED,
    ),
    "world.particles": ("7 8 -9.5 \nnan nan nan \n1.5 2 3 \n", UNNAMED),
    "scalismo.json": (
        '[{"id": "nose", "coordinates": [7, 8, -9.5], "uncertainty": {}},'
        '{"id": "gone", "coordinates": null}, {"id": "ear", "coordinates": [1.5, 2, 3]}]',
        NAMED,
    ),
    "numbered.csv": ("1,7,8,-9.5\n2,,,\n3,1.5,2,3\n", NUMBERED),
    "id_vertex.csv": ("id,vertex\n1,2\n2,NA\n3,0\nTotal,2\n", NUMBERED),
    "r.csv": ('"","x","y","z"\n"nose",7,8,-9.5\n"gone",NA,NA,NA\n"ear",1.5,2,3\n', NAMED),
    "r_matrix.csv": ('"","V1","V2","V3"\n"1",7,8,-9.5\n"2",NA,NA,NA\n"3",1.5,2,3\n', NUMBERED),
    "r_bare.csv": ('"V1","V2","V3"\n7,8,-9.5\nNA,NA,NA\n1.5,2,3\n', UNNAMED),
    "r_csv2.csv": ('"";"X1";"X2";"X3"\n"1";7;8;-9,5\n"2";NA;NA;NA\n"3";1,5;2;3\n', NUMBERED),
    "r_table.txt": ('"V1" "V2" "V3"\n"nose" 7 8 -9.5\n"gone" NA NA NA\n"ear" 1.5 2 3\n', NAMED),
    "r_xyz.txt": ('"x" "y" "z"\n"1" 7 8 -9.5\n"2" NA NA NA\n"3" 1.5 2 3\n', NUMBERED),
    "r_unquoted.tsv": (
        "name\tx\ty\tz\n1\tnose\t7\t8\t-9.5\n2\tgone\t\t\t\n3\tear\t1.5\t2\t3",
        NAMED,
    ),
    "r_vector.csv": ('"","x"\n"1",2\n"2",NA\n"3",0\n', NUMBERED),
    "pandas.csv": (",0,1,2\nnose,7,8,-9.5\ngone,,,\near,1.5,2,3\n", NAMED),
    "nasion.csv": ("Na,7,8,-9.5\nNa,,,\nNA,1.5,2,3\n", ["Na", "Na", "NA"]),
    "nasion.txt": ("Na 2\nNa NA\nS 0\n", ["Na", "Na", "S"]),
    "flags.csv": ("name,x,y,z,defined\nnose,7,8,-9.5,TRUE\ngone,3,9,1,0.0\near,1.5,2,3,yes", NAMED),
    "units.csv": (
        "Skull 4\nNo.;Name;Z [mm];X (mm);y_mm;error\n1;nose;-9,5;7;8;0,1\n2;gone;;;;\n"
        "3;ear;3;1,5;2;0,2\n",
        NAMED,
    ),
    "spaced.txt": ("name x (mm) y (mm) z (mm)\nnose 7 8 -9.5\ngone NA NA NA\near 1.5 2 3", NAMED),
    "long.csv": (
        "specimen,name,x,y,z\njaw,tip,0,0,0\nskull,nose,7,8,-9.5\nskull,gone,,,\n"
        "skull,ear,1.5,2,3\n",
        NAMED,
    ),
}
