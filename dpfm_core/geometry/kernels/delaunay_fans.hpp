#pragma once

#include <algorithm>
#include <vector>

#include "arrays.hpp"

// Each point's Voronoi cell among its neighbours, in its tangent plane. `planar` is (n, k, 2), with
// NaN for a neighbour to ignore. Returns, for each neighbour, the next one anticlockwise that it
// shares a Voronoi vertex with inside `reach` (so the three form a Delaunay triangle), or -1.
Array<Index> delaunay_fans(Array<float> planar, Array<float> reach) {
  require(planar.ndim() == 3 && planar.shape(2) == 2 && reach.size() == planar.shape(0),
          "bad shapes");
  const py::ssize_t size = planar.shape(0), count = planar.shape(1);
  Array<Index> result({size, count});
  Index* following = result.mutable_data();
  {
    py::gil_scoped_release released;
    std::fill(following, following + size * count, -1);
    struct Corner {
      double x, y;
      Index side;  // the neighbour whose bisector leaves this corner
    };
    std::vector<Corner> cell, clipped;
    for (py::ssize_t i = 0; i < size; ++i) {
      const double r = reach.data()[i];
      cell = {{-r, -r, -1}, {r, -r, -1}, {r, r, -1}, {-r, r, -1}};
      for (Index j = 0; j < count; ++j) {
        const double x = planar.data()[2 * (i * count + j)];
        const double y = planar.data()[2 * (i * count + j) + 1];
        const double half = (x * x + y * y) / 2;
        if (!(half > 0)) continue;
        clipped.clear();
        for (std::size_t c = 0; c < cell.size(); ++c) {
          const Corner &a = cell[c], &b = cell[(c + 1) % cell.size()];
          const double beyond_a = a.x * x + a.y * y - half, beyond_b = b.x * x + b.y * y - half;
          if (beyond_a <= 0) clipped.push_back(a);
          if ((beyond_a <= 0) != (beyond_b <= 0)) {
            const double t = beyond_a / (beyond_a - beyond_b);
            clipped.push_back({a.x + t * (b.x - a.x), a.y + t * (b.y - a.y),
                               beyond_a <= 0 ? j : a.side});
          }
        }
        cell.swap(clipped);
      }
      for (std::size_t c = 0; c < cell.size(); ++c) {
        const Corner &a = cell[c], &b = cell[(c + 1) % cell.size()];
        if (a.side >= 0 && b.side >= 0 && a.side != b.side && b.x * b.x + b.y * b.y < r * r) {
          following[i * count + a.side] = b.side;
        }
      }
    }
  }
  return result;
}
