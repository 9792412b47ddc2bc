// Steps of iterative closest points for many placements of a source. See ../../fitting/icp.py.
#pragma once

#include <tuple>

#include "oriented_points.hpp"

// Points, normals, the weights with which they pull, which are on a rim, and a tree if they are searched.
using IcpArrays =
    std::tuple<Array<double>, Array<double>, Array<double>, Array<bool>, const OrientedPoints*>;
// Points, their places, weights and reaches.
using IcpGoals = std::tuple<Array<double>, Array<double>, Array<double>, Array<double>>;

struct IcpSide {
  explicit IcpSide(const IcpArrays& arrays)
      : size(std::get<3>(arrays).size()),
        point(rows_of<Vector>(std::get<0>(arrays), size)),
        normal(rows_of<Vector>(std::get<1>(arrays), size)),
        weight(rows_of<double>(std::get<2>(arrays), size)),
        on_rim(std::get<3>(arrays).data()),
        tree(std::get<4>(arrays)) {
    require(!tree || tree->size() == size, "bad shapes");
  }
  py::ssize_t size;
  const Vector *point, *normal;
  const double* weight;
  const bool* on_rim;
  const OrientedPoints* tree;
};

struct Placement {
  Matrix rotation;
  double scale;
  Vector shift;

  Vector move(Vector point) const { return rotation * point * scale + shift; }
};

struct Plane {  // that a moved point of the source is to reach
  Vector point, normal;
  double height, weight;
};

inline Matrix transposed(const Matrix& m) {
  return {{m.x.x, m.y.x, m.z.x}, {m.x.y, m.y.y, m.z.y}, {m.x.z, m.y.z, m.z.z}};
}

// By Rodrigues' formula, about an axis times an angle.
inline Vector turned_by(Vector turn, Vector v) {
  const Vector axis = unit(turn), across = cross(axis, v);
  return v + across * std::sin(length(turn)) + cross(axis, across) * (1 - std::cos(length(turn)));
}

// One Gauss-Newton step in turn, shift and growth about the centre of the planes.
FUSED void step_towards(const std::vector<Plane>& planes, bool scaling, Placement& placement) {
  constexpr double kDamping = 2e-3;    // a sphere or a plane leaves some motions free
  constexpr double kMostGrowth = 0.2;  // logarithm, in one step
  constexpr double kLeast = 1e-30;
  constexpr int kUnknowns = 7;
  double sum = 0, spread = 0;
  Vector centre;
  for (const Plane& each : planes) sum += each.weight + kLeast, centre += each.point * (each.weight + kLeast);
  centre = centre / sum;
  for (const Plane& each : planes)
    spread += dot(each.point - centre, each.point - centre) * (each.weight + kLeast);
  const double radius = std::sqrt(spread / sum) + 1e-12;

  Lanes<double> rows[kUnknowns];  // of the normal equations, with the right-hand side last
  for (const Plane& each : planes) {
    const Vector arm = (each.point - centre) * (1 / radius), n = each.normal, turn = cross(arm, n);
    const Lanes<double> slopes{{turn.x, turn.y, turn.z, n.x, n.y, n.z, scaling * dot(arm, n), each.height}};
    for (int i = 0; i < kUnknowns; ++i) rows[i].add(slopes, slopes.lane[i] * (each.weight + kLeast));
  }
  for (int i = 0; i < kUnknowns; ++i) rows[i].lane[i] += kDamping * sum;
  for (int i = 0; i < kUnknowns; ++i)
    for (int j = 0; j < kUnknowns; ++j)
      if (j != i) rows[j].add(rows[i], -rows[j].lane[i] / rows[i].lane[i]);
  double x[kUnknowns];
  for (int i = 0; i < kUnknowns; ++i) x[i] = rows[i].lane[kUnknowns] / rows[i].lane[i];

  const Vector turn = Vector{x[0], x[1], x[2]} / radius;
  const double growth = std::exp(std::clamp(x[6] / radius, -kMostGrowth, kMostGrowth));
  const Matrix axes = transposed(placement.rotation);
  placement = {transposed({turned_by(turn, axes.x), turned_by(turn, axes.y), turned_by(turn, axes.z)}),
               growth * placement.scale,
               turned_by(turn, placement.shift - centre) * growth + centre + Vector{x[3], x[4], x[5]}};
}

// `placements` is (h, 13), as `Placement`. If the source has a tree, the target pulls too.
// Returns them stepped, and (h, n) each source point's image and closeness before the last step.
py::tuple icp_steps(const IcpArrays& source_arrays, const IcpArrays& target_arrays, double radius,
                    const IcpGoals& goals, Array<double> placements, Array<double> reaches,
                    bool scaling) {
  constexpr double kTurn = 2;  // reaches that a unit of difference between two normals is worth
  const IcpSide source(source_arrays), target(target_arrays);
  const py::ssize_t count = placements.size() / 13, goal_count = std::get<2>(goals).size();
  require(target.tree && reaches.size(), "bad shapes");
  const Vector* goal_point = rows_of<Vector>(std::get<0>(goals), goal_count);
  const Vector* goal_place = rows_of<Vector>(std::get<1>(goals), goal_count);
  const double* goal_weight = std::get<2>(goals).data();
  const double* goal_reach = rows_of<double>(std::get<3>(goals), goal_count);
  Array<double> stepped({count, py::ssize_t{13}}, rows_of<double>(placements, 13 * count));
  Array<Wide> images({count, source.size});
  Array<double> closenesses({count, source.size});
  Placement* placement = rows_of<Placement>(stepped);
  Wide* image = images.mutable_data();
  double* closeness = closenesses.mutable_data();
  {
    py::gil_scoped_release released;
    std::vector<Plane> planes;
    for (py::ssize_t step = 0; step < reaches.size(); ++step) {
      const double reach = reaches.data()[step];
      double mean_scale = 0;
      for (py::ssize_t h = 0; h < count; ++h) mean_scale += placement[h].scale / count;
      for (py::ssize_t h = 0; h < count; ++h) {
        const Placement& own = placement[h];
        const auto meet = [&](Vector point, Vector normal, Index other, double weight, double* near) {
          const Vector offset = target.point[other] - point, facing = target.normal[other];
          // Along the mean of both normals, two points of one arc have no gap (Rusinkiewicz 2019).
          const Vector between = unit(normal + facing);
          const double height = dot(offset, between), beside = std::max(length(offset) - radius, 0.);
          const double miss = (height * height + beside * beside) / std::pow(reach * own.scale, 2);
          const double agreement = std::clamp(dot(normal, facing), 0., 1.);
          weight *= agreement / std::pow(1 + miss / 4, 2) * !(target.on_rim[other] && beside > 0);
          planes.push_back({point, between, height, weight});
          if (near) *near = std::exp(-miss / 2) * agreement * agreement;
        };
        planes.clear();
        for (py::ssize_t i = 0, at = h * source.size; i < source.size; ++i, ++at) {
          const Vector point = own.move(source.point[i]), normal = own.rotation * source.normal[i];
          image[at] = target.tree->closest_to(point, normal, kTurn * reach * mean_scale);
          meet(point, normal, Index(image[at]), source.weight[i],
               step + 1 == reaches.size() ? closeness + at : nullptr);
        }
        const Matrix back = transposed(own.rotation);
        for (Index j = 0; source.tree && j < target.size; ++j) {
          const Index i = source.tree->closest_to(back * (target.point[j] - own.shift) / own.scale,
                                                  back * target.normal[j], kTurn * reach);
          meet(own.move(source.point[i]), own.rotation * source.normal[i], j,
               target.weight[j] / (own.scale * own.scale) * !source.on_rim[i], nullptr);
        }
        for (py::ssize_t g = 0; g < goal_count; ++g) {  // a point is three planes
          const Vector point = own.move(goal_point[g]), gap = goal_place[g] - point;
          const double miss = dot(gap, gap) / std::pow(goal_reach[g] * own.scale, 2);
          for (const Vector axis : {Vector{1, 0, 0}, Vector{0, 1, 0}, Vector{0, 0, 1}})
            planes.push_back({point, axis, dot(gap, axis), goal_weight[g] / std::pow(1 + miss, 2)});
        }
        step_towards(planes, scaling, placement[h]);
      }
    }
  }
  return py::make_tuple(stepped, images, closenesses);
}
