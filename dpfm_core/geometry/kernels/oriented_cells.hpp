// A surface as small pieces of about one size, whatever its triangles are. See ../patches.py.
#pragma once

#include <unordered_map>

#include "triangles.hpp"

class CellSums {
 public:
  explicit CellSums(double size) : size_(size) {}

  // Halves the longest side until the triangle fits in a cell.
  void add(Vector a, Vector b, Vector c, Vector area) {
    const double ab = dot(a - b, a - b), bc = dot(b - c, b - c), ca = dot(c - a, c - a);
    const double weight = length(area);
    if (std::max({ab, bc, ca}) > size_ * size_ && weight > kSliver * size_ * size_) {
      if (bc > ab && bc >= ca) return add(b, c, a, area);
      if (ca > ab) return add(c, a, b, area);
      add(a, (a + b) / 2, c, area / 2);
      add((a + b) / 2, b, c, area / 2);
    } else if (weight > 0) {
      const Vector centre = (a + b + c) / 3;
      const auto found = numbers_.try_emplace(key(centre, area), sums.size());
      if (found.second) sums.emplace_back();
      Sum& sum = sums[found.first->second];
      sum.moment += centre * weight;
      sum.vector_area += area;
      sum.area += weight;
    }
  }

  struct Sum {
    Vector moment, vector_area;
    double area = 0;
  };
  std::vector<Sum> sums;

 private:
  static constexpr double kSliver = 1e-3;  // of a cell's area

  // A voxel, and the nearest of six directions, so that a thin wall keeps both its sides.
  Key key(Vector centre, Vector area) const {
    int axis = std::abs(area.x) > std::abs(area.y) ? 0 : 1;
    if (std::abs(area.z) > std::abs(area[axis])) axis = 2;
    Key key = 2 * axis + (area[axis] > 0);
    for (int i = 0; i < 3; ++i)
      key = key << 20 | (static_cast<Wide>(std::floor(centre[i] / size_)) & 0xfffff);
    return key;
  }

  double size_;
  std::unordered_map<Key, std::size_t> numbers_;
};

// (c, 7) for each cell: its first moment, its vector area and its area. The grid follows `axes`.
Array<double> oriented_cells(Array<double> vertices, Array<Wide> faces, Array<double> shares,
                             Array<double> axes, double size) {
  const Triangles mesh(vertices, faces);
  const double* share = rows_of<double>(shares, mesh.size);
  const Matrix turn = *rows_of<Matrix>(axes, 1);
  require(size > 0, "bad size");
  CellSums cells(size);
  {
    py::gil_scoped_release released;
    for (py::ssize_t at = 0; at < mesh.size; ++at) {
      const Face face = mesh.face[at];
      const Vector a = turn * mesh.vertex[face[0]], b = turn * mesh.vertex[face[1]],
                   c = turn * mesh.vertex[face[2]];
      const Vector area = cross(b - a, c - a) * (share[at] / 2);
      if (std::isfinite(length(area))) cells.add(a, b, c, area);
    }
  }
  const py::ssize_t count = count_of(cells.sums);
  return to_array<double>(std::move(cells.sums), {count, 7});
}
