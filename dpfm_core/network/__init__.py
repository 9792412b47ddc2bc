"""The network in PyTorch. Nothing that the runtime imports may import this."""
