// The loops that NumPy cannot vectorise. Each checks its indices and releases the GIL.
// The algorithms are headers so that pybind11, which is slow to compile, is compiled once.
#include "adjacency.hpp"
#include "arap.hpp"
#include "components.hpp"
#include "delaunay_fans.hpp"
#include "denormals.hpp"
#include "distances.hpp"
#include "equal_rows.hpp"
#include "factor.hpp"
#include "farthest_points.hpp"
#include "hinges.hpp"
#include "icp.hpp"
#include "interpolation.hpp"
#include "measures.hpp"
#include "number_rows.hpp"
#include "oriented_cells.hpp"
#include "oriented_points.hpp"
#include "orthonormal.hpp"
#include "patch_moments.hpp"
#include "point_tree.hpp"
#include "products.hpp"
#include "rotations.hpp"
#include "split_edges.hpp"
#include "triangle_tree.hpp"
#include "unique_pairs.hpp"
#include "walls.hpp"

PYBIND11_MODULE(_dpfm_kernels, module) {
  py::class_<Renumbered>(module, "Renumbered")
      .def(py::init(&renumbered))
      .def("farthest_points", &farthest_points);
  module.def("distances_to", &distances_to);
  module.def("adjacency", &adjacency);
  module.def("length_graph", &length_graph);
  module.def("components", &components);
  module.def("edge_lengths", &edge_lengths);
  module.def("face_measures", &face_measures);
  module.def("vector_areas", &vector_areas);
  module.def("normal_sums", &normal_sums);
  module.def("unique_pairs", &unique_pairs);
  module.def("edge_table", &edge_table);
  module.def("split_edges", &split_edges);
  module.def("wall_segments", &wall_segments);
  module.def("facing_sides", &facing_sides);
  module.def("lone_edges", &lone_edges);
  module.def("hinge_bends", &hinge_bends);
  module.def("first_equal_points", &first_equal_points);
  module.def("first_equal_faces", &first_equal_faces);
  module.def("sum_by", &sum_by);
  module.def("number_rows", &number_rows);
  module.def("single_product", &sparse_product<float>);
  module.def("double_product", &sparse_product<double>);
  module.def("orthonormal_rows", &orthonormal_rows);
  py::class_<Factor>(module, "Factor")
      .def(py::init<Array<Index>, Array<Index>, Array<double>>())
      .def("solve_single", &Factor::solve<float>)
      .def("solve_double", &Factor::solve<double>);
  py::class_<PointTree>(module, "PointTree")
      .def(py::init<Array<double>>())
      .def("nearest", &PointTree::nearest);
  module.def("nearest_rotations", &nearest_rotations);
  module.def("edge_covariances", &edge_covariances);
  module.def("arap_positions", &arap_positions);
  py::class_<TriangleTree>(module, "TriangleTree")
      .def(py::init<Array<double>, Array<Index>, double>())
      .def("closest", &TriangleTree::closest)
      .def("blocked", &TriangleTree::blocked)
      .def("crossings", &TriangleTree::crossings);
  py::class_<OrientedPoints>(module, "OrientedPoints")
      .def(py::init<Array<double>, Array<double>>())
      .def(py::init<Array<float>, Array<float>>())
      .def("order", &OrientedPoints::order)
      .def("closest", &OrientedPoints::closest);
  module.def("icp_steps", &icp_steps);
  module.def("plane_pulls", &plane_pulls);
  module.def("largest_differences", &largest_differences);
  module.def("interpolation", &interpolation);
  module.def("delaunay_fans", &delaunay_fans);
  module.def("oriented_cells", &oriented_cells);
  module.def("patch_moments", &patch_moments);
  module.def("flush_denormals", &flush_denormals);
}
