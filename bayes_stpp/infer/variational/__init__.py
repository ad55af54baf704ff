"""The parts of the built-in SVI: its guide, the checks of it, and the chain that refines it."""
