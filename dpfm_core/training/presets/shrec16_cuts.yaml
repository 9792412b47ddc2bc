# Behind benchmarks/models/shrec16_cuts.pt. Give it SHREC'16's cuts folder.
base: default
notice: Trained on SHREC'16 (Cosmo et al. 2016, from TOSCA). For research use only, like that data.
model:
  fmap: {mask_weight: 0.05}
  refinements: [{name: consistency, strength: 1.5, tolerance: 0.05, rounds: 4}]
losses:
  nce: {temperature: 0.04}
  overlap: 0.3
augment: {swap: false, mirror: true, versions: 10, warp: 0.05, thin_points: 350}
validation: {every: 500}
steps: 2000
