"""MAP, SVI and NUTS, and the fit that they return."""
