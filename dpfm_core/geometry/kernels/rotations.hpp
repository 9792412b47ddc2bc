// The rotation nearest to each of many 3 x 3 matrices.
#pragma once

#include <cmath>

#include "lanes.hpp"
#include "vector.hpp"

constexpr int kRotationsAtOnce = 4;

// A rotation's quaternion is the leading eigenvector of a symmetric 4 x 4 matrix (Horn 1987).
// Repeated squaring finds that without a branch, for flat and mirrored input too.
FUSED void find_rotations(const Matrix* given, Matrix* found, int count) {
  constexpr int kSquarings = 12;  // the power 4096 separates eigenvalues that differ by 0.5%
  using Numbers = Lanes<double, kRotationsAtOnce>;
  Numbers power[4][4];
  for (int lane = 0; lane < kRotationsAtOnce; ++lane) {
    const Matrix& m = given[std::min(lane, count - 1)];
    const double size = std::sqrt(3 * (dot(m.x, m.x) + dot(m.y, m.y) + dot(m.z, m.z)));
    const double horn[4][4] = {
        {size + m.x.x + m.y.y + m.z.z, m.z.y - m.y.z, m.x.z - m.z.x, m.y.x - m.x.y},
        {m.z.y - m.y.z, size + m.x.x - m.y.y - m.z.z, m.x.y + m.y.x, m.x.z + m.z.x},
        {m.x.z - m.z.x, m.x.y + m.y.x, size - m.x.x + m.y.y - m.z.z, m.y.z + m.z.y},
        {m.y.x - m.x.y, m.x.z + m.z.x, m.y.z + m.z.y, size - m.x.x - m.y.y + m.z.z}};
    const double share = 0.25 / size;  // for a trace of 1
    for (int i = 0; i < 4; ++i)
      for (int j = 0; j < 4; ++j) power[i][j].lane[lane] = size > 0 ? horn[i][j] * share : !(i + j);
  }
  for (int round = 0; round < kSquarings; ++round) {
    Numbers squared[4][4], trace, shares;
    for (int i = 0; i < 4; ++i)
      for (int j = i; j < 4; ++j)
        for (int k = 0; k < 4; ++k) squared[i][j].add(power[i][k], power[k][j]);
    for (int i = 0; i < 4; ++i) trace.add(squared[i][i], 1);
    bool found_all = true;  // the trace stays 1 when only one eigenvector is left
    for (int lane = 0; lane < kRotationsAtOnce; ++lane)
      shares.lane[lane] = 1 / trace.lane[lane], found_all &= trace.lane[lane] > 1 - 1e-6;
    for (int i = 0; i < 4; ++i)
      for (int j = i; j < 4; ++j) {
        Numbers scaled;
        scaled.add(squared[i][j], shares), power[i][j] = power[j][i] = scaled;
      }
    if (found_all) break;
  }
  for (int lane = 0; lane < count; ++lane) {
    int best = 0;
    for (int i = 1; i < 4; ++i) best = power[i][i].lane[lane] > power[best][best].lane[lane] ? i : best;
    const Numbers* row = power[best];
    const double w = row[0].lane[lane], x = row[1].lane[lane], y = row[2].lane[lane], z = row[3].lane[lane];
    const double two = 2 / (w * w + x * x + y * y + z * z);
    found[lane] = {{1 - two * (y * y + z * z), two * (x * y - w * z), two * (x * z + w * y)},
                   {two * (x * y + w * z), 1 - two * (x * x + z * z), two * (y * z - w * x)},
                   {two * (x * z - w * y), two * (y * z + w * x), 1 - two * (x * x + y * y)}};
  }
}

Array<double> nearest_rotations(Array<double> matrices) {
  const py::ssize_t count = matrices.size() / 9;
  const Matrix* given = rows_of<Matrix>(matrices, count);
  Array<double> rotations({count, py::ssize_t{3}, py::ssize_t{3}});
  Matrix* found = rows_of<Matrix>(rotations);
  {
    py::gil_scoped_release released;
    for (py::ssize_t at = 0; at < count; at += kRotationsAtOnce)
      find_rotations(given + at, found + at, int(std::min<py::ssize_t>(kRotationsAtOnce, count - at)));
  }
  return rotations;
}
