"""Training, on Lightning Fabric."""
