# For your own whole shapes when you have no maps. Not for parts: with each shape at unit area, the
# estimated rank would be wrong.
base: default
model:
  refiner: null
  overlap: null
  fmap: {size: 30, mask_weight: 100, features: extracted, estimate_scale: false}
  point_map: spectral
  refinements: []
losses: {nce: 0, overlap: 0, spectral: 0, bijectivity: 1, orthogonality: 1}
augment: {swap: false, crop: 0, warp: 0}
