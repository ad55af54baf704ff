"""The sampling error of a growing surface, for the models that draw it."""

from bayes_stpp.core.parameter import REAL, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.intensities.modulated.squares import Squares
from bayes_stpp.intensities.modulated.surface_error import SurfaceError
from bayes_stpp.models.poisson.model import SeparableDesign


def error_parameters(design: SeparableDesign) -> dict[str, Parameter]:
    """Declare ``surface_error``, if the surface has one."""
    if "record" not in design:
        return {}
    meaning = "selects the surface's sampling error after the training window"
    prior = Prior("Normal", 0, 1)
    key = Parameter(prior, 0.0, meaning, support=REAL, headline=False, absent=0.0)
    return {"surface_error": key}


def surface_error(
    design: SeparableDesign, squares: Squares, own_variance: float = 0.0
) -> SurfaceError | None:
    """Build the error on some squares, whose own effects have this prior variance."""
    if (record := design.get("record")) is None:
        return None
    return SurfaceError(squares, design["scales"], len(record.time), record.edges[-1], own_variance)
