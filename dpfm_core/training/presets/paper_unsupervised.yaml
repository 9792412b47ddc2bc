# For parts as sources and whole shapes as targets.
base: paper
model: {refiner: null, overlap: null}
losses: {spectral: 0, nce: 0, overlap: 0, bijectivity: 1, orthogonality: 1}
