# The built-in model. Needs the [anny] extra; its card gives the command.
init: general
init_strict: false
data:
  name: stream
  seed: 6
  groups: {people: 5, hands: 7, busts: 6, faces: 1, families: 7, herds: 9, quadrupeds: 2, birds: 4,
    aircraft: 4, fish: 1, gloves: 1, crowns: 4, creatures: 3, things: 3, expressions: 2}
model:
  geometry: {resolution: 1000, eigenpairs: 64, patches: true}
  local: harmonics
  extractor: {name: diffusionnet, input: descriptors, width: 128, blocks: 6, dropout: 0, normalise: true,
    frames: 12, local: true}
  refiner: {feedback: true}
  refinements: [{name: consistency, rounds: 2}, bend]
  judge: true
  small_part_refinements: []
losses:
  nce: {weight: 1, temperature: 0.05, pairs: 320}
  overlap: 1
augment: {mirror: true, thin_points: 320, thin_until: 0.965}
optimiser: {name: muon, learning_rate: 0.0016, weight_decay: 0.03, schedule: linear, clip: 2}
validation: {pairs: 8, every: 100000}
batch: 8
local_steps: 8000
steps: 6000
seed: 6
stack: true
