# The built-in model. Needs the [anny] extra.
data: {name: anny, count: 6000, close_ups: 0.5}
model:
  geometry: {resolution: 1000, eigenpairs: 64}
  extractor: {name: diffusionnet, input: descriptors, width: 128, blocks: 6, dropout: 0, normalise: true, frames: 12}
  refiner: {width: 64, heads: 2, residual: true}
  overlap: cycle
  fmap: {size: 20, mask_weight: 0.5, features: overlap, estimate_scale: true}
  point_map: features
  refinements: [{name: consistency, rounds: 2}, fmap]
  doubtful_overlap: 0.8
losses:
  template: 1
  nce: {weight: 0.3, temperature: 0.04, pairs: 128}
  overlap: 1
  spectral: {weight: 0.03, knee: 10}
augment: {mirror: true, thin_points: 350, thin_until: 0.94}
optimiser: {name: muon, learning_rate: 0.004, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {data: {name: anny, count: 48, close_ups: 0.17, seed: 1}, pairs: 32, every: 3500}
batch: 6
steps: 7000
