"""Distances from a tumor in the metric of the diffusion tensors, and the margins cut from them."""
