# The built-in model for people. Needs the [anny] extra; see its card for `data.clothes`.
data: {name: anny, count: 2800, close_ups: 0.6, seed: 2}
model:
  geometry: {resolution: 1000, eigenpairs: 64}
  extractor: {name: diffusionnet, input: descriptors, width: 128, blocks: 6, dropout: 0, normalise: true, frames: 12}
  refiner: {width: 64, heads: 2, residual: true}
  overlap: cycle
  fmap: {size: 20, mask_weight: 0.5, features: overlap, estimate_scale: true}
  point_map: features
  refinements: [{name: consistency, rounds: 2, slack: 0.2}, fmap]
  small_part_refinements: [bend]
  calibration:
    pair: {isometry: 4.28, similarity: 3.39, overlap: 2.64, forward: 0.47, backward: 2.95,
      size: 0.39}
    pair_bias: -6.22
    point: {isometry: 1.59, similarity: 0.81, overlap: 2.29, forward: 0.63}
    point_bias: -1.34
    carry: 0.15
losses:
  template: 1
  nce: {weight: 0.3, temperature: 0.04, pairs: 128}
  overlap: 1
  spectral: {weight: 0.03, knee: 10}
augment: {mirror: true, thin_points: 320, thin_until: 0.95}
optimiser: {name: muon, learning_rate: 0.003, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {data: {name: anny, count: 48, close_ups: 0.17, seed: 1}, pairs: 32, every: 100000}
batch: 6
steps: 3600
seed: 2
stack: true
