# For your own shapes: any orientation, unit and meshing, at a size that trains on a CPU.
model:
  geometry: {resolution: 1000, eigenpairs: 64}
  extractor: {name: diffusionnet, input: descriptors, width: 96, blocks: 4, dropout: 0, normalise: true, frames: 12}
  features: 96
  refiner: {width: 64, heads: 2, residual: true}
  overlap: cycle
  fmap: {size: 20, mask_weight: 0.5, features: overlap, estimate_scale: true}
  point_map: features
  refinements: [consistency]
losses:
  nce: {weight: 1, temperature: 0.05}
  overlap: 1
  spectral: 0.02
augment: {swap: true, versions: 6, crop: 0.5, warp: 0.08, thin_points: 400}
optimiser: {name: muon, learning_rate: 0.004, weight_decay: 0.05, schedule: linear, clip: 2}
batch: 2
steps: 2000
