# Behind `dpfm adapt`, which makes the maps and fits the steps and versions to its minutes.
init: general
losses:
  nce: {weight: 1, temperature: 0.05, pairs: 256}
  overlap: 1
  spectral: {weight: 0.02, knee: 10}
augment: {swap: true, versions: 16, crop: 0.5, crop_least: 0.3, warp: 0.06, thin_points: 400, thin_until: 0.97}
optimiser: {name: muon, learning_rate: 0.0015, weight_decay: 0.01, schedule: linear, clip: 2}
validation: {share: 0, every: 100000}
batch: 6
steps: 800
