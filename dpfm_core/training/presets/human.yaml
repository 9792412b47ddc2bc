# The built-in model for people. Needs the [anny] extra; see its card for `data.clothes`.
data: {name: anny, count: 2800, close_ups: 0.5, tangles: 0.8, patches: 1, seed: 2}
model:
  geometry: {resolution: 1000, eigenpairs: 64}
  extractor: {name: diffusionnet, input: descriptors, width: 128, blocks: 6, dropout: 0, normalise: true, frames: 12}
  refiner: {width: 64, heads: 2, residual: true}
  overlap: cycle
  fmap: {size: 20, mask_weight: 0.5, features: overlap, estimate_scale: true}
  point_map: features
  refinements: [{name: consistency, rounds: 2, slack: 0.3}, fmap]
  small_part_refinements: [bend]
  calibration:
    pair: {isometry: 3.17, similarity: 2.64, overlap: 8.76, forward: 0.77, backward: 2.71,
      size: 1.12}
    pair_bias: -8.58
    point: {isometry: 1.96, similarity: 0.95, overlap: 1.13, forward: 0.78}
    point_bias: -1.02
    carry: 0.17
losses:
  template: 1
  nce: {weight: 0.3, temperature: 0.04, pairs: 128}
  overlap: 1
  spectral: {weight: 0.03, knee: 10}
augment: {mirror: true, thin_points: 320, thin_until: 0.96}
optimiser: {name: muon, learning_rate: 0.002, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {data: {name: anny, count: 48, close_ups: 0.17, seed: 1}, pairs: 32, every: 100000}
batch: 6
steps: 4200
seed: 3
stack: true
