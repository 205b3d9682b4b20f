"""What the values themselves settle: the mask, complex channels, and a repeated periodic end point."""

import numpy as np

from torchrom.errors import InputError

# An imaginary part below this fraction of the real part is a solver's round-off.
NOISE = 1e-5
# So is a component of a vector below this fraction of the others.
ROUND_OFF = 1e-12
_USUAL_FILLS = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0)


class Survey:
    """Running facts about blocks `(snapshot, channel, *space)`. If `strict`, one gap masks a point."""

    def __init__(self, shape: tuple[int, ...], zero_is_missing: bool, strict: bool) -> None:
        self._zero_is_missing, self._strict = zero_is_missing, strict
        self._gapped = np.zeros(shape, bool)
        self._missing = np.ones(shape, bool)
        self._lowest, self._highest = np.zeros(shape[0]), np.zeros(shape[0])
        self._imaginary = np.zeros(shape[0])
        # Per space axis and channel, the largest difference between the two ends, between an end and its
        # neighbour, and between the two neighbours.
        self._ends = np.zeros((len(shape) - 1, 3, shape[0]))

    def add(self, block: np.ndarray) -> None:
        finite = np.isfinite(block)
        self._missing &= (~finite | (block == 0) if self._zero_is_missing else ~finite).all(axis=0)
        self._gapped |= ~finite.all(axis=0)
        block = block if finite.all() else np.where(finite, block, 0)
        others = (0, *range(2, block.ndim))
        self._lowest = np.minimum(self._lowest, block.real.min(axis=others))
        self._highest = np.maximum(self._highest, block.real.max(axis=others))
        if np.iscomplexobj(block):
            self._imaginary = np.maximum(self._imaginary, abs(block.imag).max(axis=others))
        for axis, ends in enumerate(self._ends):
            edges = block.take([0, 1, -2, -1], axis + 2).astype(complex)
            first, second, last_but_one, last = np.split(edges, 4, axis + 2)
            present = finite.take([0, 1, -2, -1], axis + 2).all(axis + 2, keepdims=True)
            steps = np.maximum(abs(second - first), abs(last - last_but_one)) * present
            for row, change in enumerate((abs(last - first), steps, abs(last_but_one - second))):
                ends[row] = np.maximum(ends[row], change.max(axis=others))

    @property
    def _real(self) -> np.ndarray:
        return np.maximum(self._highest, -self._lowest)

    @property
    def all_zero(self) -> bool:
        return not (self._real.any() or self._imaginary.any())

    @property
    def magnitudes(self) -> np.ndarray:
        return np.maximum(self._real, self._imaginary)

    @property
    def all_channels_seen(self) -> bool:
        return bool((self.magnitudes > ROUND_OFF * self.magnitudes.max()).all())

    def mask(self, source: str, notes: list[str]) -> np.ndarray:
        """True at the points that hold data in every channel."""
        gaps = self._missing | self._gapped if self._strict else self._missing
        missing = np.asarray(gaps.any(axis=0))
        if missing.all():
            raise InputError(
                f"No point of {source} holds data in every channel: all are NaN, inf or the fill value. "
                f"Check the variable and data.{'gaps' if self._strict else 'fill_value'}."
            )
        if missing.any():
            where = "" if (gaps == missing).all() else ", in at least one channel,"
            notes.append(
                f"{missing.sum():,} of {missing.size:,} points ({100 * missing.mean():.3g} %) are missing at "
                f"{'some' if self._strict else 'every'} time{where} and are masked."
            )
        for value in (self._lowest.min(), self._highest.max()):
            if value in _USUAL_FILLS or (
                abs(value) >= 1e20 and np.isclose(value, float(f"{value:.2e}"), 1e-7)
            ):
                notes.append(
                    f"The data holds {value:.7g}; if that marks gaps, set data.fill_value={value:.7g}."
                )
        return ~missing

    def complex_channels(self, notes: list[str]) -> tuple[int, ...]:
        channels = tuple(map(int, np.flatnonzero(self._imaginary > NOISE * self._real)))
        noise = np.delete(self._imaginary, channels)
        if channels:
            notes.append(
                "The data is complex, so real and imaginary parts become two channels, in that order."
            )
        if noise.any() or not channels:
            notes.append(f"An imaginary part of at most {noise.max():.1e} is noise, so it is taken as real.")
        return channels

    def repeats_end(self, axis: int, role: str, notes: list[str]) -> bool:
        """Whether the last point of a periodic axis is the first one again."""
        scale = np.maximum(self.magnitudes, np.finfo(float).tiny)
        gap, step, mirror = (self._ends[axis] / scale).max(axis=1)
        if step > 1e-9 and gap <= 1e-3 * step:
            if mirror <= 1e-3 * step:
                raise InputError(
                    f"The two ends of the periodic axis {role} hold the same values, but so do their "
                    "neighbours, as in any symmetric field. Set data.endpoint=true if the last point repeats "
                    "the first, or data.endpoint=false if it does not."
                )
            return True
        if gap <= max(0.1 * step, 1e-9):
            notes.append(
                f"The data does not show whether the last point of {role} repeats the first, so it is kept; "
                "data.endpoint=true drops it."
            )
        return False
