"""The files of VTK: legacy `.vtk`, and XML `.vtp` and `.vtu`."""
