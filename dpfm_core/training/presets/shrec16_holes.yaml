# Behind benchmarks/models/shrec16_holes.pt. Give it SHREC'16's holes folder.
base: shrec16_cuts
model:
  refinements: [{name: consistency, strength: 1.5, tolerance: 0.05, rounds: 3}]
