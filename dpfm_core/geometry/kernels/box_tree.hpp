// A hierarchy of boxes around positions and normals, with eight children tested at once.
// The boxes are single precision and slightly too large, so a search that ends in exact tests is exact.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "lanes.hpp"
#include "vector.hpp"

class BoxTree {
 public:
  using Corners = std::array<Vector, 3>;
  static constexpr int kAxes = 6, kSpace = 3;

  // Eight boxes, by axis. Those that hold nothing lie infinitely far away.
  struct alignas(32) Block {
    float low[kAxes][kLanes], high[kAxes][kLanes];
  };

  BoxTree() = default;

  // Items get new numbers, their slots, in which neighbours in space are neighbours in memory.
  template <typename CornersOf, typename NormalOf>
  BoxTree(Index count, const CornersOf& corners_of, const NormalOf& normal_of) : items(count) {
    choose_frame(count, corners_of);
    {
      Large<Centre> centres(count);
      for (Index i = 0; i < count; ++i) {
        const Corners own = corners_of(i);
        const Vector sum = own[0] + own[1] + own[2];
        require(std::isfinite(dot(sum, sum)), "corners must be finite");
        centres[i] = {in_frame(sum * (1. / 3)), i};
      }
      arrange(centres.data(), count);
      for (Index i = 0; i < count; ++i) items[i] = centres[i].item;
    }
    std::vector<Index> sizes{count};
    for (starts_ = {0}; sizes.size() == 1 || sizes.back() > 1;) {
      sizes.push_back((sizes.back() + kLanes - 1) / kLanes);
      starts_.push_back(starts_.back() + sizes.back());
    }
    top_ = int(sizes.size()) - 2;
    blocks_.resize(starts_.back(), empty());
    for (Index slot = 0; slot < count; ++slot)
      enclose(slot, corners_of(items[slot]), normal_of(items[slot]));
    for (int level = 1; level <= top_; ++level)
      for (Index child = 0; child < sizes[level]; ++child)
        gather(level, child, std::min(kLanes, sizes[level - 1] - child * kLanes));
  }

  // The slot that minimises `squared_gap(slot)` + turn^2 |normal - the slot's|^2.
  template <typename Gap>
  INLINE Index closest(Vector point, Vector normal, double turn, const Gap& squared_gap) const {
    const Place place = in_frame(point);
    const float query[kAxes] = {place[0],        place[1],        place[2],
                                float(normal.x), float(normal.y), float(normal.z)};
    const float weight = float(turn * turn * per_length_ * per_length_);
    // A key is the bits of a box's least cost, with its lane in the last three.
    alignas(32) std::uint32_t keys[kMostLevels][kLanes];
    Index open[kMostLevels], best = 0;
    std::uint32_t limit = bits(kFar);
    double least = kFar;
    open[top_] = 0, measure(block(top_, 0), query, weight, keys[top_]);
    for (int level = top_; level <= top_;) {
      std::uint32_t *own = keys[level], nearest = ~0u;
      VECTOR_LOOP for (int i = 0; i < kLanes; ++i) nearest = own[i] < nearest ? own[i] : nearest;
      if (nearest >= limit) {
        ++level;
        continue;
      }
      VECTOR_LOOP for (int i = 0; i < kLanes; ++i) own[i] |= own[i] == nearest ? ~0u : 0;
      const Index lane = nearest % kLanes, child = open[level] * kLanes + lane;
      if (level) {
        open[--level] = child;
        measure(block(level, child), query, weight, keys[level]);
        continue;
      }
      const auto& low = block(0, open[0]).low;
      const Vector turned{low[3][lane] - query[3], low[4][lane] - query[4], low[5][lane] - query[5]};
      if (const double cost = squared_gap(child) + turn * turn * dot(turned, turned); cost < least)
        least = cost, best = child, limit = bits(float(cost * per_length_ * per_length_ * kSlack));
    }
    return best;
  }

  // Whether `is_hit(slot)` for any slot whose box the segment may pass through.
  template <typename Hit>
  bool any_along(Vector start, Vector end, const Hit& is_hit) const {
    const Place middle = in_frame((start + end) * 0.5);
    const Vector reach = (end - start) * (0.5 * per_length_);
    const Place half{float(reach.x), float(reach.y), float(reach.z)};
    const Place span{std::abs(half[0]), std::abs(half[1]), std::abs(half[2])};
    float pad = 0;
    for (int a = 0; a < kSpace; ++a) pad += 4 * kPad * (span[a] + std::abs(middle[a]));
    const auto meets = [&](const Block& boxes, int i) {  // by the six axes that could part them
      float size[kSpace], apart[kSpace];
      int met = boxes.low[0][i] < kFar;
      for (int a = 0; a < kSpace; ++a) {
        size[a] = (boxes.high[a][i] - boxes.low[a][i]) / 2 + pad;
        apart[a] = middle[a] - (boxes.high[a][i] + boxes.low[a][i]) / 2;
        met &= std::abs(apart[a]) <= size[a] + span[a];
      }
      for (int a = 0; a < kSpace; ++a) {
        const int b = (a + 1) % kSpace;
        met &= std::abs(apart[a] * half[b] - apart[b] * half[a]) <=
               size[a] * span[b] + size[b] * span[a];
      }
      return met;
    };
    return any_in(top_, 0, meets, is_hit);
  }

  // Calls `visit(one, other)` once for each pair of slots whose boxes meet.
  template <typename Visit>
  void each_pair(const Visit& visit) const {
    pairs_in(top_, 0, 0, visit);
  }

  Large<Index> items;  // of each slot

 private:
  using Place = std::array<float, kSpace>;
  struct Centre {
    Place place;
    Index item;
  };
  static constexpr int kMostLevels = 11, kProbes = 63;
  static constexpr float kPad = 3e-7f;  // of a coordinate: a few times its rounding
  static constexpr double kSlack = 1 + 1e-5;

  static std::uint32_t bits(float value) { return std::uint32_t(key_of(value, 0) >> 32); }

  static Block empty() {
    Block boxes{};
    for (int a = 0; a < kSpace; ++a)
      std::fill_n(boxes.low[a], kLanes, kFar), std::fill_n(boxes.high[a], kLanes, -kFar);
    return boxes;
  }

  INLINE const Block& block(int level, Index number) const {
    return blocks_[starts_[level] + number];
  }

  INLINE Place in_frame(Vector point) const {
    const Vector own = (point - origin_) * per_length_;
    return {float(own.x), float(own.y), float(own.z)};
  }

  // By medians, so that neither map coordinates nor a far stray use up the precision.
  template <typename CornersOf>
  void choose_frame(Index count, const CornersOf& corners_of) {
    const auto median = [&](const auto& value_of) {
      std::array<double, kProbes> values;
      for (int i = 0; i < kProbes; ++i) {
        const double value = value_of(corners_of(Index(Wide{i} * count / kProbes))[i % 3]);
        values[i] = std::isfinite(value) ? value : 0;
      }
      std::nth_element(values.begin(), values.begin() + kProbes / 2, values.end());
      return values[kProbes / 2];
    };
    origin_ = {median([](Vector v) { return v.x; }), median([](Vector v) { return v.y; }),
               median([](Vector v) { return v.z; })};
    const double size = median([&](Vector v) { return length(v - origin_); });
    per_length_ = size > 0 ? 1 / size : 1;
  }

  // Halves along the longest side, where one block's items end and the next one's begin.
  static void arrange(Centre* centres, Index count) {
    if (count <= kLanes) return;
    Wide span = kLanes;
    while (span * kLanes < count) span *= kLanes;
    const Index half = Index(((count + span - 1) / span + 1) / 2 * span);
    Place low = centres[0].place, high = low;
    for (Index i = 0; i < count; i += 1 + count / kProbes)
      for (int a = 0; a < kSpace; ++a)
        low[a] = std::min(low[a], centres[i].place[a]), high[a] = std::max(high[a], centres[i].place[a]);
    int axis = 0;
    for (int a = 1; a < kSpace; ++a) axis = high[a] - low[a] > high[axis] - low[axis] ? a : axis;
    select(centres, count, half, axis);
    arrange(centres, half), arrange(centres + half, count - half);
  }

  // `nth_element` with no branch on a comparison, which would be a coin's toss.
  static void select(Centre* centres, Index count, Index nth, int axis) {
    for (int round = 0; count > 2 && round < kProbes; ++round) {
      const float a = centres[0].place[axis], b = centres[count / 2].place[axis],
                  c = centres[count - 1].place[axis];
      const float pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
      Index below = 0;
      for (Index i = 0; i < count; ++i) {
        const Centre own = centres[i];
        centres[i] = centres[below], centres[below] = own;
        below += own.place[axis] < pivot;
      }
      if (below == nth) return;
      if (!below) break;  // many are equal
      if (nth < below) count = below;
      else centres += below, count -= below, nth -= below;
    }
    std::nth_element(centres, centres + nth, centres + count,
                     [=](const Centre& a, const Centre& b) { return a.place[axis] < b.place[axis]; });
  }

  void enclose(Index slot, const Corners& corners, Vector normal) {
    Block& boxes = blocks_[slot / kLanes];
    const Place a = in_frame(corners[0]), b = in_frame(corners[1]), c = in_frame(corners[2]);
    for (int axis = 0, i = slot % kLanes; axis < kSpace; ++axis) {
      const float low = std::min(a[axis], std::min(b[axis], c[axis])),
                  high = std::max(a[axis], std::max(b[axis], c[axis]));
      boxes.low[axis][i] = low - kPad * std::abs(low);
      boxes.high[axis][i] = high + kPad * std::abs(high);
      boxes.low[kSpace + axis][i] = boxes.high[kSpace + axis][i] = float(normal[axis]);
    }
  }

  void gather(int level, Index child, int filled) {
    const Block& inner = block(level - 1, child);
    Block& outer = blocks_[starts_[level] + child / kLanes];
    for (int a = 0; a < kAxes; ++a) {
      float low = kFar, high = -kFar;
      for (int i = 0; i < filled; ++i)
        low = std::min(low, inner.low[a][i]), high = std::max(high, inner.high[a][i]);
      outer.low[a][child % kLanes] = low, outer.high[a][child % kLanes] = high;
    }
  }

  static INLINE void measure(const Block& boxes, const float* query, float weight,
                             std::uint32_t* keys) {
    VECTOR_LOOP for (int i = 0; i < kLanes; ++i) {
      float squares[kAxes];
      for (int a = 0; a < kAxes; ++a) {
        const float low = boxes.low[a][i], high = boxes.high[a][i];
        const float above = query[a] > low ? query[a] : low;
        const float gap = query[a] - (above < high ? above : high);
        squares[a] = gap * gap;
      }
      const float cost = squares[0] + squares[1] + squares[2] +
                         weight * (squares[3] + squares[4] + squares[5]);
      std::uint32_t key;
      std::memcpy(&key, &cost, sizeof key);
      keys[i] = (key & ~std::uint32_t{kLanes - 1}) | i;
    }
  }

  template <typename Meets, typename Hit>
  bool any_in(int level, Index number, const Meets& meets, const Hit& is_hit) const {
    int met[kLanes];
    VECTOR_LOOP for (int i = 0; i < kLanes; ++i) met[i] = meets(block(level, number), i);
    for (int i = 0; i < kLanes; ++i) {
      const Index child = number * kLanes + i;
      if (met[i] && (level ? any_in(level - 1, child, meets, is_hit) : is_hit(child))) return true;
    }
    return false;
  }

  template <typename Visit>
  void pairs_in(int level, Index first, Index second, const Visit& visit) const {
    const Block &one = block(level, first), &other = block(level, second);
    unsigned char pairs[kLanes * kLanes];
    int count = 0;
    for (int i = 0; i < kLanes; ++i) {
      int met[kLanes], any = 0;
      VECTOR_LOOP for (int j = 0; j < kLanes; ++j) {
        met[j] = (first != second) | (j >= i + !level);
        for (int a = 0; a < kSpace; ++a)
          met[j] &= (one.low[a][i] <= other.high[a][j]) & (other.low[a][j] <= one.high[a][i]);
        any |= met[j];
      }
      for (int j = 0; any && j < kLanes; ++j) pairs[count] = i * kLanes + j, count += met[j];
    }
    for (int at = 0; at < count; ++at) {
      const Index i = first * kLanes + pairs[at] / kLanes, j = second * kLanes + pairs[at] % kLanes;
      if (level) pairs_in(level - 1, i, j, visit);
      else visit(i, j);
    }
  }

  Vector origin_;
  double per_length_ = 1;
  int top_ = 0;                      // the level that is one block; level 0 has the items' boxes
  std::vector<std::size_t> starts_;  // of each level
  Large<Block> blocks_;
};
