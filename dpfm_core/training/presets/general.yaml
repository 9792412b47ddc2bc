# The built-in model. Needs the [anny] extra; its card gives the command.
init: general
init_strict: false
data: {name: stream, seed: 4}
model:
  geometry: {patches: true}
  local: harmonics
  extractor: {local: true}
  refiner: {feedback: true}
  refinements: [{name: consistency, rounds: 2}, bend]
  judge: true
  small_part_refinements: []
losses:
  nce: {weight: 1, temperature: 0.05, pairs: 320}
  overlap: 1
augment: {mirror: true, thin_points: 320, thin_until: 0.965}
optimiser: {name: muon, learning_rate: 0.0025, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {pairs: 8, every: 100000}
batch: 8
local_steps: 8000
steps: 16000
seed: 4
stack: true
