base: paper_holes
model:
  extractor: {name: sparse_unet}
