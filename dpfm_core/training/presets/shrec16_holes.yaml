# Behind benchmarks/models/shrec16_holes.pt. Give it SHREC'16's holes folder.
base: shrec16_cuts
