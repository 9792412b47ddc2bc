// Where the walls between cells cross a mesh's faces. See `_walls` in ../resample.py.
#pragma once

#include <vector>

#include "triangles.hpp"
#include "unique_pairs.hpp"

// For each side whose ends lie in two cells: the cells, lower first, and the segment from the
// side's middle to the face's centroid, turned in the face to point from the lower cell.
py::tuple wall_segments(Array<double> vertices, Array<Index> faces, Array<double> shares,
                        Array<Wide> cells) {
  const Triangles mesh(vertices, faces);
  const EachOrAll<double> share(shares, mesh.size);
  require(cells.size() == mesh.vertex_count, "bad shapes");
  const Wide* cell = cells.data();
  std::vector<Pair> pairs;
  std::vector<Vector> crossings;
  {
    py::gil_scoped_release released;
    for (py::ssize_t at = 0; at < mesh.size; ++at) {
      if (at + kAhead < mesh.size)
        for (const Index corner : mesh.face[at + kAhead]) PREFETCH(cell + corner);
      const Face face = mesh.face[at];
      if (cell[face[0]] == cell[face[1]] && cell[face[1]] == cell[face[2]]) continue;
      const Vector normal = unit(mesh.vector_area(at));
      for (int side = 0; side < 3; ++side) {
        const Wide start = face[side], end = face[(side + 1) % 3], apex = face[(side + 2) % 3];
        if (cell[start] == cell[end]) continue;
        const Vector segment = mesh.vertex[apex] - (mesh.vertex[start] + mesh.vertex[end]) / 2;
        const double sign = cell[start] < cell[end] ? 1 : -1;
        pairs.push_back({std::min(cell[start], cell[end]), std::max(cell[start], cell[end])});
        crossings.push_back(cross(segment * (sign * share[at] / 3), normal));
      }
    }
  }
  const py::ssize_t size = count_of(pairs);
  return py::make_tuple(to_array<Wide>(std::move(pairs), {size, 2}),
                        to_array<double>(std::move(crossings), {size, 3}));
}
