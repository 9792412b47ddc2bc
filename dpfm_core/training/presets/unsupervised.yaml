# For your own shapes when you have no maps. They should be whole, or the sources parts of the targets.
base: default
model:
  refiner: null
  overlap: null
  fmap: {size: 30, mask_weight: 100, features: extracted, estimate_scale: false}
  point_map: spectral
  refinements: []
losses: {nce: 0, overlap: 0, spectral: 0, bijectivity: 1, orthogonality: 1}
augment: {swap: false, crop: 0, warp: 0}
