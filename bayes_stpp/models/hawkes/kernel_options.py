"""A model's kernels from their names or specs, and the parameters that they bring."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import pydantic

from bayes_stpp.core.model import explain
from bayes_stpp.core.parameter import POSITIVE, UNIT, Parameter
from bayes_stpp.core.priors import Prior, parse_prior
from bayes_stpp.distributions.truncated import support_bounds
from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.intensities import kernels
from bayes_stpp.intensities.kernels import Kernel, Shape, SpaceKernel, TimeKernel

AUTO = "auto"
_BASES: dict[str, Any] = {"time": TimeKernel, "space": SpaceKernel}
#: The draws from a prior whose median is a parameter's start.
_PRIOR_DRAWS = 101


def is_built_in(kind: type[Kernel]) -> bool:
    """Tell the library's kernels from a user's own."""
    return kind.__module__.startswith(kernels.__name__)


def _descendants(cls: type[Kernel]) -> Iterator[type[Kernel]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _classes(axis: str) -> dict[str, type[Kernel]]:
    """Find every kernel that sets a ``name``. The latest of a name counts, but ours come first."""
    named = [cls for cls in _descendants(_BASES[axis]) if "name" in vars(cls)]
    ours = {cls.name: cls for cls in named if is_built_in(cls)}
    return ours | {cls.name: cls for cls in named} | ours


def read_kernel(axis: str, value: Any) -> Kernel | str:
    """Build a kernel from its name, spec, class or itself. ``"auto"`` stays as it is."""
    if isinstance(value, str) and value == AUTO:
        return value
    base, classes = _BASES[axis], _classes(axis)
    if isinstance(value, type) and issubclass(value, base):
        value = _build(value, {})
    if isinstance(value, base):
        _check_saveable(value, classes)
        return value
    if not isinstance(value, str | Mapping):
        raise InputError(
            f"{axis}_kernel must be a name or a stpp.{base.__name__}, not {value!r}. The names "
            f"are: {listing([AUTO, *classes])}."
        )
    options = {"model": value} if isinstance(value, str) else dict(value)
    if (name := options.pop("model", None)) is None:
        raise InputError(f"Name the {axis} kernel before its options: {listing(classes)}.")
    if not isinstance(name, str) or name not in classes:
        raise InputError(
            f"{unknown(f'{axis} kernel', name, [AUTO, *classes])} If it is your own, define or "
            "import its class first, in Python."
        )
    return _build(classes[name], options)


def kernel_spec(kernel: Kernel | str) -> str | dict[str, Any]:
    """Write a kernel as plain data, with every option."""
    if isinstance(kernel, str):
        return kernel
    options = kernel.model_dump(mode="json")
    return {"model": kernel.name, **options} if options else kernel.name


def _build(cls: type[Kernel], options: Mapping[str, Any]) -> Kernel:
    if inspect.isabstract(cls):
        missing = listing(sorted(cls.__abstractmethods__))
        raise InputError(f"The kernel {cls.__name__} lacks methods. Give it: {missing}.")
    try:
        return cls(**options)
    except pydantic.ValidationError as error:
        raise explain(error, cls, f"{cls.axis} kernel's option") from None


def _check_saveable(kernel: Kernel, classes: dict[str, type[Kernel]]) -> None:
    """Refuse now a kernel that a fit file could not bring back."""
    cls = type(kernel)
    if not isinstance(vars(cls).get("name"), str):
        raise InputError(
            f'Give the kernel {cls.__name__} a name of its own, as in name = "my-kernel". A fit '
            "file finds the class by it."
        )
    if not is_built_in(cls) and (cls.name == AUTO or is_built_in(classes[cls.name])):
        raise InputError(
            f"The name {cls.name!r} is a built-in kernel's. Give {cls.__name__} another."
        )
    try:
        is_same = cls.model_validate_json(kernel.model_dump_json()) == kernel
    except ValueError:
        is_same = False
    if not is_same:
        raise InputError(
            f"The options of {cls.__name__} cannot be saved with a fit. Make them numbers, text, "
            "or lists of those."
        )


def shape_parameters(kernel: Kernel) -> dict[str, Parameter]:
    """Declare the parameters that a kernel has besides its scale."""
    declared = {}
    for name, given in kernel.priors().items():
        meaning = f"a parameter of the {kernel.name} kernel in {kernel.axis}"
        shape = given if isinstance(given, Shape) else Shape(given, meaning)
        declared[name] = _parameter(kernel, name, shape)
    return declared


def _parameter(kernel: Kernel, name: str, shape: Shape) -> Parameter:
    prior = parse_prior(shape.prior)
    if shape.size:
        dims = {f"{kernel.axis}_component": range(shape.size)}
        return Parameter(
            prior, shape.start, shape.meaning, "", dims, UNIT, simplex=True, may_be_zero=True
        )
    law = prior.build() if isinstance(prior, Prior) else None
    if law is None or law.batch_shape or law.event_shape:
        raise InputError(
            f"{type(kernel).__name__} must give {name} a prior over one number, such as "
            '"Gamma(2, 2)". To fix its value, use the priors of the model.'
        )
    low, high = support_bounds(law)
    start = shape.start
    if start is None:
        start = float(Parameter(prior, 0.0, "").draw(_PRIOR_DRAWS, seed=0).median())
    support = POSITIVE if shape.absent is not None else (low, high)
    return Parameter(
        prior, start, shape.meaning, support=support, may_be_zero=shape.absent == 0,
        absent=shape.absent,
    )  # fmt: skip
