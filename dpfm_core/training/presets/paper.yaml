# The paper's supervised setting, on the meshes' own vertices. It reads coordinates, so the shapes
# must share their units and their up axis, z.
model:
  geometry: {resolution: null, eigenpairs: 128, scaling: shared, centre: false, attention_ratio: 0.4}
  extractor: {name: diffusionnet, input: xyz, width: 128, blocks: 4, dropout: 0.5}
  fmap: {size: 50, mask: resolvent, mask_weight: 100, features: refined}
losses: {spectral: 1, nce: 1, overlap: 1}
augment: {rotate: z, scale: 0.1, jitter: 0.01}
optimiser: {name: adam, learning_rate: 0.001, schedule: halving}
steps: 36000 # 300 epochs of SHREC'16's 120 cuts
