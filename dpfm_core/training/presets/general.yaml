# The built-in model for any shape. Needs the [anny] extra; see its card for `data.clothes`.
init: human
data: {name: procedural, families: 1100, herds: 500, faces: 200, people: 1000, seed: 2}
model:
  refinements: [{name: consistency, rounds: 2}, bend]
  small_part_refinements: []
  calibration:
    pair: {isometry: 5.72, similarity: 2.92, overlap: 5.03, forward: 0.79, backward: 0.03,
      size: 0.52}
    pair_bias: -8.43
    point: {isometry: 1.37, similarity: 2.48, overlap: 0.82, forward: 0.05, backward: 0.39}
    point_bias: -1.59
    carry: 0.36
losses:
  nce: {weight: 1, temperature: 0.05, pairs: 256}
  overlap: 1
  spectral: {weight: 0.02, knee: 10}
augment: {mirror: true, swap: true, thin_points: 320, thin_until: 0.955}
optimiser: {name: muon, learning_rate: 0.003, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {data: {name: procedural, families: 48, seed: 1}, pairs: 48, every: 100000}
batch: 8
steps: 6000
seed: 2
stack: true
