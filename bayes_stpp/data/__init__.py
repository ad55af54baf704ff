"""Events, windows, regions, context and cells."""
