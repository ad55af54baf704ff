"""The ``bayes-stpp`` command: argument parsing and printing."""
