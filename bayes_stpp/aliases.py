"""Released module paths that have moved. Importing one gives the module at its new path."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "evaluate.context": "models.deep_mixture.attention",
    "intensities.calendar": "intensities.background.calendar",
    "intensities.leaf_paths": "models.tree_hawkes.leaf_paths",
    "intensities.magnitudes": "models.etas.magnitudes",
    "intensities.mixture": "models.deep_mixture.intensity",
    "intensities.neighbourhood": "models.sihp.neighbourhood",
    "intensities.omori": "models.etas.omori",
    "intensities.partition": "models.tree_hawkes.partition",
    "intensities.tree_softplus": "models.tree_hawkes.softplus",
    "models.attention": "models.neural.attention.model",
    "models.base": "core.model",
    "models.nhp": "models.neural.baselines.nhp",
    "models.parameter": "core.parameter",
    "models.priors": "core.priors",
    "models.program": "core.program",
    "models.registry": "core.registry",
    "models.rmtpp": "models.neural.baselines.rmtpp",
    "models.sahp": "models.neural.baselines.sahp",
    "models.traffic_attention": "models.neural.traffic.model",
    "plots.attention": "plots.neural",
    "plots.context": "plots.deep_mixture",
    "plots.pairs": "plots.sihp",
    "plots.trees": "plots.tree_hawkes",
    "predict.attention": "models.neural.weights",
    "predict.stream": "models.neural.stream",
}


class AliasImporter(MetaPathFinder, Loader):
    """Serves the paths in :data:`MOVED`, and imports nothing until one is asked for."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == __package__ and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        package, _, name = module.__name__.partition(".")
        sys.modules[module.__name__] = importlib.import_module(f"{package}.{MOVED[name]}")


def install() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(AliasImporter())
