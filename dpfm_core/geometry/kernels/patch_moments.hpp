// The surface around a point, expanded in rings and in harmonics of the angle. See ../patches.py.
#pragma once

#include "lanes.hpp"
#include "vector.hpp"

constexpr int kRings = 5, kSignals = 5, kHarmonics = 7;

// Points in columns along z, each sorted by z, so that a ball is a few short runs.
class Columns {
 public:
  struct Point {
    float x, y, z, nx, ny, nz, area;
  };

  Columns(const Vector* points, const Vector* normals, const double* areas, py::ssize_t count,
          double width)
      : width_(width) {
    std::vector<std::pair<Key, py::ssize_t>> order(count);
    for (py::ssize_t i = 0; i < count; ++i) order[i] = {key(points[i], 0, 0, points[i].z), i};
    std::sort(order.begin(), order.end());
    for (const auto& [own, i] : order) {
      const Vector p = points[i], n = normals[i];
      keys_.push_back(own);
      points_.push_back({float(p.x), float(p.y), float(p.z), float(n.x), float(n.y), float(n.z),
                         float(areas[i])});
    }
  }

  // Those within the width of `centre`, with their offsets in that unit.
  void gather(Vector centre, std::vector<Point>& found) const {
    found.clear();
    const float x = centre.x, y = centre.y, z = centre.z, unit = 1 / width_;
    for (int column = 0; column < 9; ++column) {
      const int dx = column % 3 - 1, dy = column / 3 - 1;
      const Key last = key(centre, dx, dy, centre.z + width_);
      auto at = std::lower_bound(keys_.begin(), keys_.end(), key(centre, dx, dy, centre.z - width_));
      for (; at != keys_.end() && *at <= last; ++at) {
        Point p = points_[at - keys_.begin()];
        p.x = (p.x - x) * unit, p.y = (p.y - y) * unit, p.z = (p.z - z) * unit;
        if (p.x * p.x + p.y * p.y + p.z * p.z < 1) found.push_back(p);
      }
    }
  }

 private:
  Key key(Vector p, int dx, int dy, double z) const {
    const auto step = [&](double value, int shift) {
      return static_cast<Key>(std::clamp(std::floor(value / width_) + shift + 5e5, 0.0, 1e6));
    };
    return step(p.x, dx) << 40 | step(p.y, dy) << 20 | step(8 * z, 0);
  }

  double width_;
  std::vector<Key> keys_;
  std::vector<Point> points_;
};

FUSED void expand_patch(const std::vector<Columns::Point>& near, Vector given, double radius,
                        float* row) {
  Vector up = given * (1e-3 * radius * radius);
  for (const auto& p : near) {
    const Vector normal{p.nx, p.ny, p.nz};
    const double nearness = 1 - 6 * (p.x * p.x + p.y * p.y + p.z * p.z);
    if (nearness > 0) up += normal * (p.area * nearness * std::clamp(3 * dot(normal, given), 0., 1.));
  }
  up = unit(up);
  const Vector east = unit(cross(up, std::abs(up.x) < 0.7 ? Vector{1, 0, 0} : Vector{0, 1, 0}));
  const Vector north = cross(up, east);
  const auto along = [](Vector axis, float x, float y, float z) {
    return float(axis.x) * x + float(axis.y) * y + float(axis.z) * z;
  };

  Lanes<float> sums[kRings + 1][kSignals];
  for (const auto& p : near) {
    const float facing = along(up, p.nx, p.ny, p.nz);
    // What faces away is left out, as a scanner would not have seen it.
    const float weight = p.area * std::min(1 + 3 * facing, 1.f);
    if (weight <= 0) continue;
    float x = along(east, p.x, p.y, p.z), y = along(north, p.x, p.y, p.z);
    const float height = along(up, p.x, p.y, p.z), shrink = 1 / std::sqrt(x * x + y * y + 0.004f);
    x *= shrink, y *= shrink;
    const float nx = along(east, p.nx, p.ny, p.nz), ny = along(north, p.nx, p.ny, p.nz);
    const float signals[kSignals] = {1, 3 * height, 2 * (1 - facing), 2 * (nx * x + ny * y),
                                     2 * (ny * x - nx * y)};
    const float x2 = x * x - y * y, y2 = 2 * x * y;
    const Lanes<float> waves{{1, x, y, x2, y2, x2 * x - y2 * y, x2 * y + y2 * x, 0}};
    const float place = kRings * std::sqrt(p.x * p.x + p.y * p.y + p.z * p.z);
    const int ring = std::min(int(place), kRings - 1);
    for (int s = 0; s < kSignals; ++s) {
      sums[ring][s].add(waves, weight * (ring + 1 - place) * signals[s]);
      sums[ring + 1][s].add(waves, weight * (place - ring) * signals[s]);
    }
  }
  for (int ring = 0; ring < kRings; ++ring) {
    // The area that the ring takes from a plane.
    const double flat = 3.14159265358979 * std::pow(radius / kRings, 2) * (ring ? 2 * ring : 1. / 3);
    for (int s = 0; s < kSignals; ++s)
      for (int h = 0; h < kHarmonics; ++h)
        row[(h * kRings + ring) * kSignals + s] = sums[ring][s].lane[h] / flat;
  }
}

// (m, harmonics * rings * signals)
Array<float> patch_moments(Array<double> points, Array<double> normals, Array<double> areas,
                           Array<double> centres, Array<double> centre_normals, double radius) {
  constexpr int kWidth = kHarmonics * kRings * kSignals;
  const py::ssize_t count = areas.size(), patches = centres.size() / 3;
  const Vector *point = rows_of<Vector>(points, count), *normal = rows_of<Vector>(normals, count);
  const Vector *centre = rows_of<Vector>(centres, patches),
               *up = rows_of<Vector>(centre_normals, patches);
  const auto is_finite = [](const Array<double>& array) {
    return std::all_of(array.data(), array.data() + array.size(),
                       [](double value) { return std::isfinite(value); });
  };
  require(radius > 0 && is_finite(points) && is_finite(centres), "bad places");
  std::vector<float> rows(patches * kWidth);
  {
    py::gil_scoped_release released;
    const Columns columns(point, normal, areas.data(), count, radius);
    std::vector<Columns::Point> near;
    for (py::ssize_t at = 0; at < patches; ++at) {
      columns.gather(centre[at], near);
      expand_patch(near, up[at], radius, &rows[at * kWidth]);
    }
  }
  return to_array<float>(std::move(rows), {patches, kWidth});
}
