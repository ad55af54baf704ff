"""The compiled loops over pairs and bins: expected counts, their gradient, and simulation."""
