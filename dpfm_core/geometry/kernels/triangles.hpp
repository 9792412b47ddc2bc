// A checked view of a triangle mesh.
#pragma once

#include <array>

#include "vector.hpp"

using Face = std::array<Index, 3>;

struct Triangles {
  Triangles(const Array<double>& vertices, const Array<Index>& faces)
      : vertex_count(vertices.size() / 3), size(faces.size() / 3),
        vertex(rows_of<Vector>(vertices, vertex_count)),
        face(reinterpret_cast<const Face*>(faces.data())) {
    require(faces.size() % 3 == 0, "bad shapes");
    require_below(faces, vertex_count);
  }

  Vector vector_area(py::ssize_t at) const {
    const auto [a, b, c] = face[at];
    return cross(vertex[b] - vertex[a], vertex[c] - vertex[a]) / 2;
  }

  py::ssize_t vertex_count, size;
  const Vector* vertex;
  const Face* face;
};
