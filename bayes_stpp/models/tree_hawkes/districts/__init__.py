"""The default tree: districts on the shared background and the plain Hawkes process."""
