"""Expected counts in cells: what an intensity is asked, and the parts that answer."""
