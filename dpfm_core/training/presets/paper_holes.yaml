base: paper
model:
  geometry: {attention_ratio: 0.3}
  fmap: {size: 30}
steps: 24000 # 300 epochs of 80 pairs
