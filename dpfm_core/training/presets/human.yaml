# The built-in model. Needs the [anny] extra.
data: {name: anny, count: 5000}
model:
  geometry: {resolution: 1000, eigenpairs: 64}
  extractor: {name: diffusionnet, input: descriptors, width: 128, blocks: 6, dropout: 0, normalise: true, frames: 12}
  refiner: {width: 64, heads: 2, residual: true}
  overlap: cycle
  fmap: {size: 20, mask_weight: 0.5, features: overlap, estimate_scale: true}
  point_map: features
  refinements: [{name: consistency, rounds: 2}]
  doubtful_similarity: 0.85
losses:
  template: 1
  nce: {weight: 0.3, temperature: 0.04, pairs: 128}
  overlap: 1
  spectral: 0.02
augment: {mirror: true, thin_points: 350, thin_until: 0.9}
optimiser: {name: muon, learning_rate: 0.004, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {data: {name: anny, count: 48, seed: 1}, every: 1000}
batch: 3
steps: 6000
