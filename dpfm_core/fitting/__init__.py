"""The one fitter: it moves graphs of a source's points onto a target.

A fit takes a pose from one of its `starts`, and `solve`s it under `pulls`, stage by stage of one of
the `schedules`. The `bend` refinement does so at working resolution, and `register` carries that
pose on to the files' own vertices.
"""
