// The rotation nearest to each of many 3 x 3 matrices.
#pragma once

#include <array>
#include <cmath>

#include "vector.hpp"

// Its quaternion is the leading eigenvector of a symmetric 4 x 4 matrix (Horn 1987). Repeated
// squaring finds that without a branch, for flat and mirrored input too.
inline Matrix nearest_rotation(const Matrix& m) {
  constexpr int kSquarings = 12;  // the power 4096 separates eigenvalues that differ by 0.5%
  const double shift = std::sqrt(3 * (dot(m.x, m.x) + dot(m.y, m.y) + dot(m.z, m.z)));
  if (!(shift > 0)) return {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  using Square = std::array<std::array<double, 4>, 4>;
  Square power = {{{shift + m.x.x + m.y.y + m.z.z, m.z.y - m.y.z, m.x.z - m.z.x, m.y.x - m.x.y},
                   {m.z.y - m.y.z, shift + m.x.x - m.y.y - m.z.z, m.x.y + m.y.x, m.x.z + m.z.x},
                   {m.x.z - m.z.x, m.x.y + m.y.x, shift - m.x.x + m.y.y - m.z.z, m.y.z + m.z.y},
                   {m.y.x - m.x.y, m.x.z + m.z.x, m.y.z + m.z.y, shift - m.x.x - m.y.y + m.z.z}}};
  for (int round = 0; round < kSquarings; ++round) {
    const double scale = 1 / (power[0][0] + power[1][1] + power[2][2] + power[3][3]);
    Square squared = {};
    for (int i = 0; i < 4; ++i)
      for (int k = 0; k < 4; ++k)
        for (int j = 0; j < 4; ++j) squared[i][j] += power[i][k] * scale * (power[k][j] * scale);
    power = squared;
    // The trace reaches 1 when only one eigenvector is left.
    if (power[0][0] + power[1][1] + power[2][2] + power[3][3] > 1 - 1e-6) break;
  }
  int best = 0;
  for (int i = 1; i < 4; ++i) best = power[i][i] > power[best][best] ? i : best;
  const auto [w, x, y, z] = power[best];
  const double two = 2 / (w * w + x * x + y * y + z * z);
  return {{1 - two * (y * y + z * z), two * (x * y - w * z), two * (x * z + w * y)},
          {two * (x * y + w * z), 1 - two * (x * x + z * z), two * (y * z - w * x)},
          {two * (x * z - w * y), two * (y * z + w * x), 1 - two * (x * x + y * y)}};
}

Array<double> nearest_rotations(Array<double> matrices) {
  const py::ssize_t count = matrices.size() / 9;
  const Matrix* given = rows_of<Matrix>(matrices, count);
  Array<double> rotations({count, py::ssize_t{3}, py::ssize_t{3}});
  Matrix* found = rows_of<Matrix>(rotations);
  {
    py::gil_scoped_release released;
    std::transform(given, given + count, found, nearest_rotation);
  }
  return rotations;
}
