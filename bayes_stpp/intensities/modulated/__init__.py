"""The shared background times a factor on each step of time and each small square."""
