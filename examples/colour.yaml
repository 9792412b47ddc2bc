# The colour extractor, the dustbin overlap head and the smoothness loss, to train in seconds.
base: default
model:
  geometry: {resolution: 200, eigenpairs: 24}
  extractor: colour
  features: 32
  refiner: null
  overlap: dustbin
  fmap: {size: 8}
  refinements: []
losses:
  smoothness: 0.05 # beside the preset's own losses
augment: {versions: 1, thin_points: 150}
optimiser: {learning_rate: 0.02}
validation: {pairs: 2}
batch: 1
steps: 100
