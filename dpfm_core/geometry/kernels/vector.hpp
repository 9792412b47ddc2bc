// Three doubles, laid out as a row of an (n, 3) array.
#pragma once

#include <cmath>

#include "arrays.hpp"

struct Vector {
  double x = 0, y = 0, z = 0;

  double operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
  Vector operator+(Vector b) const { return {x + b.x, y + b.y, z + b.z}; }
  Vector operator-(Vector b) const { return {x - b.x, y - b.y, z - b.z}; }
  Vector operator*(double factor) const { return {x * factor, y * factor, z * factor}; }
  Vector operator/(double divisor) const { return {x / divisor, y / divisor, z / divisor}; }
  void operator+=(Vector b) { *this = *this + b; }
};

inline double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

inline Vector cross(Vector a, Vector b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

inline double length(Vector a) { return std::sqrt(dot(a, a)); }

// A zero vector stays zero.
inline Vector unit(Vector a) {
  return a * (1 / std::max(length(a), std::numeric_limits<double>::min()));
}

struct Matrix {
  Vector x, y, z;  // rows

  Vector operator*(Vector v) const { return {dot(x, v), dot(y, v), dot(z, v)}; }
};

template <typename Row>
const Row* rows_of(const Array<double>& array, py::ssize_t count) {
  require(array.nbytes() == count * py::ssize_t{sizeof(Row)}, "bad shapes");
  return reinterpret_cast<const Row*>(array.data());
}

template <typename Row>
Row* rows_of(Array<double>& array) {
  return reinterpret_cast<Row*>(array.mutable_data());
}

// A row for each of `count` items, or one row for them all.
template <typename Row>
class EachOrAll {
 public:
  EachOrAll(const Array<double>& array, py::ssize_t count)
      : mask_(array.nbytes() == sizeof(Row) ? 0 : -1), rows_(rows_of<Row>(array, mask_ ? count : 1)) {}

  const Row& operator[](py::ssize_t item) const { return rows_[item & mask_]; }

 private:
  py::ssize_t mask_;
  const Row* rows_;
};
