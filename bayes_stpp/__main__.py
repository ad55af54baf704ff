"""``python -m bayes_stpp``, the same as ``bayes-stpp``."""

from bayes_stpp.cli.main import main

main()
