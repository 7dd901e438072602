"""Several efficiencies in, one Efficiency out."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .. import _arguments
from ..combination.best_estimate import combined
from ..combination.derived import mixed
from ..messages import Message
from ..slices.base import Slices
from .diagnostics import Diagnostics
from .efficiency import Efficiency


def _slices_of(efficiencies: Iterable[object], call: str) -> list[Slices]:
    slices = []
    for efficiency in efficiencies:
        if not isinstance(efficiency, Efficiency):
            cause = f"each input must be an Efficiency, and one is a {type(efficiency).__name__}"
            raise TypeError(Message(cause, f"call {call}"))
        slices.append(efficiency._slices)
    return slices


def combine(*efficiencies: Efficiency) -> Efficiency:
    """The best estimate of one efficiency from independent measurements.

    A calibration-free curve gives the shape, and counted calibration events give the height. They
    also correct the shape, as far as they tell more than its errors. Counted efficiencies alone
    combine as their summed counts.

    Parameters
    ----------
    *efficiencies
        Of the same trigger and selection. Beside a calibration-free curve, a calibration may have
        any offline bins, or only the plateau. One that lacks a further axis holds for all its bins.

    Returns
    -------
    Efficiency
        On the bins of the calibration-free curve. Its ``plot`` shows the inputs too.

    Warns
    -----
    TriggerWarning
        If the measurements disagree, which fails the check "agreement".

    Examples
    --------
    >>> import hist, hist_trigger as ht
    >>> eff = ht.toys.paper("gaussian").expected(1_000_000).trigger_efficiency(100)
    >>> total = hist.new.Reg(1, 35, 50).Double(data=[400])
    >>> passed = hist.new.Reg(1, 35, 50).Double(data=[360])
    >>> plateau = ht.combine(eff, ht.count_efficiency(passed, total)).plateau
    >>> print(f"{plateau.height:.2f} ± {plateau.error:.2f}")
    0.90 ± 0.02
    """
    call = "combine(first, second)"
    if not efficiencies:
        raise TypeError(Message("there is nothing to combine", f"call {call}"))
    inputs = _slices_of(efficiencies, call)
    names = [str(eff.label or eff.name or eff._slices.kind) for eff in efficiencies]
    numbered = [f"{name} {i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
    slices = combined(inputs, numbered)
    result = Efficiency._from_slices(slices)
    # The inputs have warned of their own checks.
    failed = slices.checks(only_failed=True)
    Diagnostics(check for check in failed if check.name in ("agreement", "measurable"))._warn()
    return result


def average(efficiencies: Sequence[Efficiency], weights: Iterable[float]) -> Efficiency:
    """The efficiency of a mixture, such as that of several eras by their luminosities.

    The inputs are taken as independent, but for any measurement that several of them hold.
    Systematic sources of the same name are one source. A bin is valid if it is so in every input.

    Parameters
    ----------
    efficiencies
        On the same bins. One that lacks a further axis holds for all its bins.
    weights
        One for each, in proportion to its events before the trigger. They need no normalising.

    Returns
    -------
    Efficiency
        The weighted mean, with its covariance and the sources of all inputs.

    Examples
    --------
    >>> import hist, hist_trigger as ht
    >>> total = hist.new.Reg(1, 0, 1).Double(data=[100])
    >>> early = ht.count_efficiency(hist.new.Reg(1, 0, 1).Double(data=[50]), total)
    >>> late = ht.count_efficiency(hist.new.Reg(1, 0, 1).Double(data=[90]), total)
    >>> ht.average([early, late], [10, 30]).values().round(3)
    array([0.8])
    """
    call = "average([first, second], [weight, weight])"
    if isinstance(efficiencies, Efficiency) or not isinstance(efficiencies, Iterable):
        raise TypeError(Message("average needs a list of efficiencies", f"call {call}"))
    slices = _slices_of(efficiencies, call)
    if isinstance(weights, str | Mapping | set) or not isinstance(weights, Iterable):
        raise TypeError(Message(f"weights={weights!r} is no list of numbers", f"call {call}"))
    numbers = np.array([_arguments.number(weight, "each weight") for weight in weights])
    if len(numbers) != len(slices):
        cause = f"there are {len(slices)} efficiencies and {len(numbers)} weights"
        raise ValueError(Message(cause, "give one weight for each"))
    if (numbers < 0).any() or not numbers.any():
        cause = f"the weights {numbers.tolist()} are negative or all zero"
        raise ValueError(Message(cause, "give luminosities, or other shares of the events"))
    return Efficiency._from_slices(mixed(slices, numbers))
