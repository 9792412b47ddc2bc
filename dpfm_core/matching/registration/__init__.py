"""Moving a source's surface onto a target's, starting from a point map.

`fit.register` is the way in. Lengths are in a unit in which the larger shape has an area of 1.
"""
