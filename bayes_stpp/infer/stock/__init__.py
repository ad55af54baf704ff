"""Inference that is not the library's own: Pyro's SVI with any guide, and draws from elsewhere."""
