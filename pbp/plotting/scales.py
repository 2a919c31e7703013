"""How values map to colours or to heights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.io.state import State

LOG_FROM_RATIO = 50  # a positive field that spans this much gets a logarithmic scale by default
MOST_COLOR_RATIO = 1e4  # beyond it, a near vacuum would take the colours from everything else
EVEN_TICKS_RATIO = 10  # a logarithmic axis that spans less is marked as a linear one is
DECADE_TICKS_RATIO = 300  # and from here on by powers of ten; in between at 1, 2, 5, 10
SCHLIEREN_RATIO = 1000  # from the steepest gradient down to white
SLIGHT = 1e-3  # of the range: so little of the other sign does not make a field a signed one
ROUND_OFF = 1e-12  # a field that varies less than this, relative to its size, is drawn as uniform
SINGLE_ROUND_OFF = 5e-7  # the same for a light snapshot: a few roundings to single precision


@dataclass(frozen=True)
class Scale:
    is_log: bool
    lower: float
    upper: float
    #: Whether there are values below the scale, and above it.
    overflows: tuple[bool, bool] = (False, False)
    colormap: str = "viridis"

    def narrowed_for_colors(self) -> "Scale":
        lowest = self.upper / MOST_COLOR_RATIO
        if not self.is_log or self.lower >= lowest:
            return self
        return replace(self, lower=lowest, overflows=(True, False))

    def centred(self) -> "Scale":
        """About zero, if it holds values of both signs."""
        if self.is_log or min(-self.lower, self.upper) <= SLIGHT * (self.upper - self.lower):
            return self
        reach = max(-self.lower, self.upper)
        return replace(self, lower=-reach, upper=reach)

    def mark(self, axis: Axis) -> None:
        """Plain numbers on a short logarithmic axis, which has too few powers of ten to read."""
        if self.is_log and (ratio := self.upper / self.lower) < DECADE_TICKS_RATIO:
            is_short = ratio < EVEN_TICKS_RATIO
            axis.set_major_locator(AutoLocator() if is_short else LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:.12g}")
            axis.set_minor_formatter(NullFormatter())

    def norm(self) -> Normalize:
        return (LogNorm if self.is_log else Normalize)(self.lower, self.upper, clip=True)


def round_off_of(states: Sequence[State]) -> float:
    return ROUND_OFF if all(state.has_coefficients for state in states) else SINGLE_ROUND_OFF


def extremes(arrays: Iterable[NDArray]) -> NDArray:
    """The least, the least positive and the greatest of the finite values; NaN without any."""
    values = np.concatenate([np.ravel(each) for each in arrays])
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return np.full(3, np.nan)
    greatest = finite.max()
    return np.array([finite.min(), finite.min(where=finite > 0, initial=greatest), greatest])


def fit_scale(
    name: str,
    kind: str,
    arrays: Iterable[NDArray],
    limits: tuple[float, float] | None = None,
    is_positive: bool = False,
    round_off: float = ROUND_OFF,
) -> Scale:
    """A scale of the kind "auto", "linear", "log" or "schlieren" that holds all the arrays."""
    lower, least_positive, upper = np.nan_to_num(extremes(arrays))
    overflows = (False, False)
    if limits:
        overflows = (bool(lower < limits[0]), bool(upper > limits[1]))
        lower, least_positive, upper = limits[0], *limits
    if kind == "auto":
        is_wide = is_positive and lower > 0 and upper >= LOG_FROM_RATIO * lower
        kind = "log" if is_wide else "linear"
    if kind == "schlieren" and not limits:
        upper = upper or 1.0
        return Scale(True, upper / SCHLIEREN_RATIO, upper)
    if kind != "linear":
        lower = least_positive
        if lower <= 0:
            cause = "its lower limit is not positive" if limits else "it is nowhere positive"
            raise InputError(f"{name} cannot have a logarithmic scale: {cause}")
    if upper - lower <= round_off * abs(upper):
        margin = 0.05 * abs(upper) or 1.0
        lower, upper = lower - margin, upper + margin
    return Scale(kind != "linear", float(lower), float(upper), overflows)
