// The loops that NumPy cannot vectorise. Each checks its indices and releases the GIL.
// The algorithms are headers so that pybind11, which is slow to compile, is compiled once.
#include "adjacency.hpp"
#include "arap.hpp"
#include "block_solver.hpp"
#include "components.hpp"
#include "delaunay_fans.hpp"
#include "distances.hpp"
#include "farthest_points.hpp"
#include "interpolation.hpp"
#include "measures.hpp"
#include "rotations.hpp"
#include "triangle_tree.hpp"
#include "unique_pairs.hpp"

PYBIND11_MODULE(_dpfm_kernels, module) {
  module.def("farthest_points", &farthest_points);
  module.def("distances_to", &distances_to);
  module.def("adjacency", &adjacency);
  module.def("components", &components);
  module.def("edge_lengths", &edge_lengths);
  module.def("vector_areas", &vector_areas);
  module.def("unique_pairs", &unique_pairs);
  py::class_<BlockSolver>(module, "BlockSolver")
      .def(py::init<Array<Index>, Array<Index>, Array<double>, Array<double>>())
      .def("solve", &BlockSolver::solve);
  module.def("nearest_rotations", &nearest_rotations);
  module.def("edge_covariances", &edge_covariances);
  module.def("arap_positions", &arap_positions);
  py::class_<TriangleTree>(module, "TriangleTree")
      .def(py::init<Array<double>, Array<Index>, Array<double>>())
      .def("closest", &TriangleTree::closest);
  module.def("interpolation", &interpolation);
  module.def("delaunay_fans", &delaunay_fans);
}
