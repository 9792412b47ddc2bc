"""From a user's shape to the surface that a model works on."""
