"""What export and the runtime share about GPUs. Nothing here loads a GPU library on import."""
