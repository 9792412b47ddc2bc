// Halving a mesh's long edges, round after round. See `split_long_edges` in ../mesh.py.
#pragma once

#include <vector>

#include "triangles.hpp"
#include "unique_pairs.hpp"

// The vertices, the faces, the given face that each lies in, and which vertices are open. A new
// vertex is open if both ends of its edge are, and the faces there have a share below `lone`.
py::tuple split_edges(Array<double> vertices, Array<Index> faces, Array<double> shares,
                      Array<bool> open_vertices, double lone, double longest, py::ssize_t limit) {
  const Triangles mesh(vertices, faces);
  const EachOrAll<double> share(shares, mesh.size);
  require(open_vertices.size() == mesh.vertex_count, "bad shapes");
  require(limit < std::numeric_limits<Index>::max(), "bad limit");
  std::vector<Vector> points(mesh.vertex, mesh.vertex + mesh.vertex_count);
  std::vector<char> open(open_vertices.data(), open_vertices.data() + mesh.vertex_count);
  std::vector<Face> all(mesh.face, mesh.face + mesh.size);
  std::vector<Index> parents(mesh.size);
  std::iota(parents.begin(), parents.end(), 0);
  {
    py::gil_scoped_release released;
    struct Cut {
      Face corners, middles;  // from the longest side on; -1 for a side that stays whole
      Index parent;
    };
    std::vector<Cut> cuts;
    std::vector<Pair> sides;
    std::vector<Index> edge_of;
    // Faces before `settled` have no long side, so they are never looked at again.
    for (std::size_t settled = 0;;) {
      cuts.clear(), sides.clear();
      std::vector<char> whole(all.size() - settled, 1);
      for (std::size_t at = settled; at < all.size(); ++at) {
        const Face face = all[at];
        const double lengths[] = {length(points[face[1]] - points[face[0]]),
                                  length(points[face[2]] - points[face[1]]),
                                  length(points[face[0]] - points[face[2]])};
        const int turn = static_cast<int>(std::max_element(lengths, lengths + 3) - lengths);
        if (!(lengths[turn] > longest)) continue;
        Cut cut{{}, {-1, -1, -1}, parents[at]};
        for (int j = 0; j < 3; ++j) {
          cut.corners[j] = face[(turn + j) % 3];
          if (!(lengths[(turn + j) % 3] > longest)) continue;
          cut.middles[j] = Index(sides.size());
          sides.push_back({cut.corners[j], face[(turn + j + 1) % 3]});
        }
        cuts.push_back(cut), whole[at - settled] = 0;
      }
      const Index first = static_cast<Index>(points.size());
      edge_of.resize(sides.size());
      const auto edges =
          number_pairs(count_of(sides), first, [&](Index i) { return sides[i]; }, edge_of.data());
      if (edges.empty() || first + count_of(edges) > limit) break;

      std::vector<double> around(edges.size(), 0);
      for (Cut& cut : cuts) {
        for (Index& middle : cut.middles) {
          if (middle < 0) continue;
          around[edge_of[middle]] += share[cut.parent];
          middle = first + edge_of[middle];
        }
      }
      for (std::size_t edge = 0; edge < edges.size(); ++edge) {
        const auto [a, b] = edges[edge];
        points.push_back((points[a] + points[b]) / 2);
        open.push_back(around[edge] < lone && open[a] && open[b]);
      }
      for (std::size_t at = 0, from = settled; at < whole.size(); ++at) {
        all[settled] = all[from + at], parents[settled] = parents[from + at];
        settled += whole[at];
      }
      all.resize(settled), parents.resize(settled);
      for (int piece = 0; piece < 6; ++piece) {
        for (const Cut& cut : cuts) {
          const auto [a, b, c] = cut.corners;
          const auto [ab, bc, ca] = cut.middles;
          if (((piece < 3 ? bc : ca) < 0) != (piece % 3 == 0)) continue;
          const Face pieces[] = {{ab, b, c}, {ab, b, bc}, {ab, bc, c},
                                 {a, ab, c}, {a, ab, ca}, {ab, c, ca}};
          all.push_back(pieces[piece]), parents.push_back(cut.parent);
        }
      }
    }
  }
  const py::ssize_t vertex_count = count_of(points), face_count = count_of(all);
  return py::make_tuple(to_array<double>(std::move(points), {vertex_count, 3}),
                        to_array<Index>(std::move(all), {face_count, 3}),
                        to_array<Index>(std::move(parents), {face_count}),
                        to_array<bool>(std::move(open), {vertex_count}));
}
