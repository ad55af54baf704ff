"""The default deep mixture, which modulates the shared background."""
