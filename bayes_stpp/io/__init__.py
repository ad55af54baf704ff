"""Files to data, and tables out."""
