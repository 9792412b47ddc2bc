from numpy import ndarray

def farthest_points(
    indptr: ndarray, indices: ndarray, lengths: ndarray, count: int, first: int, /
) -> tuple[ndarray, ndarray]: ...
def distances_to(
    indptr: ndarray, indices: ndarray, lengths: ndarray, sources: ndarray, /
) -> ndarray: ...
def interpolation(
    indptr: ndarray,
    indices: ndarray,
    centres: ndarray,
    points: ndarray,
    cells: ndarray,
    count: int,
    /,
) -> tuple[ndarray, ndarray]: ...
def delaunay_fans(planar: ndarray, reach: ndarray, /) -> ndarray: ...
def unique_pairs(a: ndarray, b: ndarray, count: int, /) -> tuple[ndarray, ndarray]: ...

class BlockSolver:
    def __init__(
        self, indptr: ndarray, indices: ndarray, values: ndarray, diagonal: ndarray, /
    ) -> None: ...
    def solve(self, right: ndarray, /) -> ndarray: ...
