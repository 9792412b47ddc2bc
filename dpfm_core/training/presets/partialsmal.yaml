# Behind benchmarks/models/partialsmal.pt. Give it PARTIALSMAL's train folder; docs/benchmarks.md
# has the command, which holds the wolves out for validation.
base: default
notice: Trained on PARTIALSMAL (Ehm et al. 2024, from SMAL). For research use only, like that data.
model:
  fmap: {mask_weight: 0.05}
  refinements: []
losses:
  overlap: 2
augment: {mirror: true, versions: 5, crop: 0.3, warp: 0.12, thin_points: 350}
validation: {every: 500, select: miou, pairs: 40}
steps: 2000
