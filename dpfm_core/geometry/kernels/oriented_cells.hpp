// A surface as small pieces of about one size, whatever its triangles are. See ../patches.py.
#pragma once

#include "triangles.hpp"

class CellSums {
 public:
  explicit CellSums(double size) : size_(size), table_(kFirstRoom) {}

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
      Sum& sum = sum_of(key(centre, area));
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
  static constexpr std::size_t kFirstRoom = 1 << 14;

  // A voxel, and the nearest of six directions, so that a thin wall keeps both its sides.
  Key key(Vector centre, Vector area) const {
    int axis = std::abs(area.x) > std::abs(area.y) ? 0 : 1;
    if (std::abs(area.z) > std::abs(area[axis])) axis = 2;
    Key key = 2 * axis + (area[axis] > 0);
    for (const double place : {centre.x / size_, centre.y / size_, centre.z / size_}) {
      const Wide whole = static_cast<Wide>(std::clamp(place, -1e18, 1e18));
      key = key << 20 | ((whole - (place < whole)) & 0xfffff);
    }
    return key;
  }

  struct Slot {
    Key key = ~Key{0};  // which no cell has
    std::size_t number = 0;
  };

  Slot& slot_of(Key key) {
    std::size_t at = key * 0x9E3779B97F4A7C15 >> 32;
    while (table_[at &= table_.size() - 1].key != key && ~table_[at].key) ++at;
    return table_[at];
  }

  Sum& sum_of(Key key) {
    Slot& slot = slot_of(key);
    if (slot.key == key) return sums[slot.number];
    slot = {key, sums.size()};
    if (3 * sums.size() > table_.size()) {
      for (const Slot& each : std::exchange(table_, std::vector<Slot>(4 * table_.size())))
        if (~each.key) slot_of(each.key) = each;
    }
    return sums.emplace_back();
  }

  double size_;
  std::vector<Slot> table_;
};

// (c, 7) for each cell: its first moment, its vector area and its area. The grid follows `axes`.
Array<double> oriented_cells(Array<double> vertices, Array<Index> faces, Array<double> shares,
                             Array<double> axes, double size) {
  const Triangles mesh(vertices, faces);
  const EachOrAll<double> share(shares, mesh.size);
  const Matrix turn = *rows_of<Matrix>(axes, 1);
  require(size > 0, "bad size");
  CellSums cells(size);
  {
    py::gil_scoped_release released;
    for (py::ssize_t at = 0; at < mesh.size; ++at) {
      if (at + kAhead < mesh.size)
        for (const Index corner : mesh.face[at + kAhead]) PREFETCH(mesh.vertex + corner);
      const Face face = mesh.face[at];
      const Vector a = turn * mesh.vertex[face[0]], b = turn * mesh.vertex[face[1]],
                   c = turn * mesh.vertex[face[2]];
      const Vector area = cross(b - a, c - a) * (share[at] / 2);
      if (std::isfinite(dot(area, area))) cells.add(a, b, c, area);
    }
  }
  const py::ssize_t count = count_of(cells.sums);
  return to_array<double>(std::move(cells.sums), {count, 7});
}
