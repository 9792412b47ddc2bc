# Small steps from an existing model, whose architecture replaces the one in `default`.
base: default
init: human
optimiser: {learning_rate: 0.0005}
validation: {every: 100}
steps: 500
