# The default preset with the example's three plugins, cut down to train in seconds.
base: default
model:
  geometry: {resolution: 300, eigenpairs: 32}
  extractor: {name: smooth_mlp, width: 64}
  features: 32
  refiner: null
  overlap: mlp
  fmap:
    mask: {name: band, width: 0.25}
losses:
  margin: {weight: 5, margin: 0.3} # beside the preset's own losses
augment: {versions: 1}
validation: {every: 50}
batch: 1
steps: 150
