# The built-in model, with an adapter on its frozen extractor.
base: finetune
init: general
init_strict: false
model: {extractor: adapter}
freeze: [extractor.wrapped]
losses: {rising_margin: 5, spectral: 0}
notice: An example, tuned on eight generated shapes.
augment: {versions: 1}
validation: {pairs: 2}
batch: 1
steps: 30
