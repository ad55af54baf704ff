"""A posterior for models with too many weights for SVI or NUTS."""
