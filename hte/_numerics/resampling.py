"""Random signs, and p-values from draws."""

from collections.abc import Iterator

import numpy as np

# Draws are made and used this many at a time, which bounds their memory.
BATCH = 1_000
# A draw within this relative distance of the statistic ties with it; draws are single precision.
TIE = 2e-5


def batches(total: int, size: int = BATCH) -> Iterator[slice]:
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


class Multipliers:
    """`draws` rows of fair random signs, one for each of `groups`."""

    def __init__(self, rng: np.random.Generator, draws: int, groups: int) -> None:
        self.draws, self._groups = draws, groups
        self._bits = rng.integers(0, 256, (draws, (groups + 7) // 8), dtype=np.uint8)
        self._first = self._unpack(slice(0, BATCH))

    def _unpack(self, batch: slice) -> np.ndarray:
        signs = np.unpackbits(self._bits[batch], axis=1, count=self._groups).astype(np.float32)
        signs *= 2
        signs -= 1
        return signs

    def flip(
        self, sums: np.ndarray, dtype: type = np.float32
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Batches of the totals of `sums` (groups by moments) with each group's sign flipped."""
        sums = sums.astype(dtype, copy=False)
        for batch in batches(self.draws):
            signs = self._unpack(batch) if batch.start else self._first
            yield batch, (sums.T @ signs.T).T  # draws are contiguous, for quick maxima

    def largest(
        self, by_group: np.ndarray, unit: np.ndarray, shifts: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        """For each side, the largest of the flipped moments, each times its `unit` and shifted."""
        largest = {side: np.full(self.draws, -np.inf) for side in shifts}
        for some in batches(len(unit), max(1, BATCH // unit.shape[1])):
            scaled = np.multiply(by_group[:, some], unit[some], dtype=np.float32, order="C")
            for batch, draws in self.flip(scaled.reshape(len(scaled), -1)):
                for side, row in largest.items():
                    shift = shifts[side][some].ravel().astype(np.float32)
                    shifted = draws + shift if shift.any() else draws
                    if side >= 0:
                        row[batch] = np.maximum(row[batch], shifted.max(axis=1))
                    if side <= 0:
                        row[batch] = np.maximum(row[batch], -shifted.min(axis=1))
        return largest


def resample_counts(drawn: np.ndarray, units: int) -> np.ndarray:
    """How often each row of `drawn` holds each of the `units`."""
    offset = drawn + units * np.arange(len(drawn))[:, None]
    return (
        np.bincount(offset.ravel(), minlength=units * len(drawn)).reshape(-1, units).astype(float)
    )


def _floor(statistic: np.ndarray | float, tie: float = TIE) -> np.ndarray:
    return statistic - tie * (np.abs(statistic) + 1e-2)


def pvalue(statistic: float, draws: np.ndarray) -> float:
    """(1 + draws at least as large) / (1 + draws)."""
    return float(1 + np.count_nonzero(draws >= _floor(statistic))) / (1 + len(draws))


def tail_shares(values: np.ndarray, tie: float = TIE) -> np.ndarray:
    """For each value, the share of `values` at least as large: its p-value among them."""
    return (len(values) - np.searchsorted(np.sort(values), _floor(values, tie))) / len(values)


def step_down(statistics: np.ndarray) -> np.ndarray:
    """Westfall and Young's adjusted p-values, from hypotheses by (observed, draws) statistics."""
    order = np.argsort(-statistics[:, 0], kind="stable")
    remaining = np.maximum.accumulate(statistics[order[::-1]], axis=0)[::-1]
    adjusted = np.mean(remaining >= _floor(statistics[order, :1]), axis=1)
    return np.maximum.accumulate(adjusted)[np.argsort(order)]


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values."""
    order = np.argsort(pvalues, kind="stable")
    scaled = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(scaled, 1)[np.argsort(order)]
