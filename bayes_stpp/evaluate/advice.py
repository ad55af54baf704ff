"""Advice for a failed check that suits the model as it is, and asks for nothing already on."""

from dataclasses import replace

from bayes_stpp.core.program import Program
from bayes_stpp.evaluate.check import Check

_PLACEHOLDERS = {
    "daily": "look for placeholder times, such as midnight for an unknown hour",
    "weekly": "look for placeholder dates, such as the day on which a batch was entered",
}


def suited(check: Check, program: Program) -> Check:
    """Replace the advice after the semicolon of a check's sentence, if it cannot be followed."""
    finding, _, advice = check.sentence.rpartition("; ")
    if check.passed or not finding or (other := _instead(check.name, advice, program)) is None:
        return check
    if program.domain.bins is not None:
        finding = finding.replace("Some marks", "Some pairs of nodes")
    return replace(check, sentence=f"{finding}; {other}.")


def _instead(name: str, advice: str, program: Program) -> str | None:
    parameters, options = program.parameters, type(program.model).model_fields
    if (cycle := name.removesuffix(" cycle")) in _PLACEHOLDERS:
        if cycle in parameters:
            return f"the {cycle} cycle is already on, so {_PLACEHOLDERS[cycle]}"
        if "seasonality" not in options:
            return f"try a model with a {cycle} cycle, or {_PLACEHOLDERS[cycle]}"
    if "model with excitation" in advice and "branching" in parameters:
        return "the model already has excitation, so look for repeated rows and rounded times"
    if "smooth background" in advice and "surface" in parameters:
        return "the background is already smooth, so refit on recent events, or use larger cells"
    if "smooth background" in advice and "background" not in options:
        return "try a model with a smooth background, such as hawkes"
    if name == "mark residuals":
        return "trust single rows less than the total, and try a refit on recent events"
    if "turn the level" in advice and program.level is not None:
        return "refit on recent events, and plan on a wider interval until then"
    if "level_block" in advice and program.level is None:
        return "refit on recent events"
    if "check the level" in advice and program.level is not None:
        return "look for gaps in the record, and for holidays or covariates that the fit lacks"
    return None
