"""Samples that hold less evidence than their rows suggest: rare events and lopsided weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported, counted
from hte._input.sample import Sample

FEW_EXPECTED = 5  # the usual rule for a table of counts
FEW_EVENTS = 10  # and that for a survival curve
FEWEST_EFFECTIVE, FEW_EFFECTIVE = 10, 30

# Fisher's test would be wrong with clusters, strata, a panel or confounding.
_EXACT = "an exact test that fits the design (Fisher's, if rows were randomised one by one)"


@dataclass(frozen=True)
class Thinness:
    sample: Sample
    usual: float = np.nan  # the outcome's value in most rows, if it has one
    seen: int = 0  # the smaller arm's rows off that value, or with a latent outcome's event
    expected: float = np.inf  # and how many it would have by chance
    effective: float = np.inf  # Kish's size of the thinner arm, if the weights cost it over half
    fewest: int = 0  # such rows in the arm that has fewer

    @classmethod
    def of(cls, sample: Sample) -> "Thinness":
        usual, small = float(np.median(sample.pilot.y)), int(np.argmin(sample.arm_rows))
        latent = sample.about.latent
        common = bool(latent) or np.mean(sample.pilot.y == usual) >= 0.5
        if not common and sample.pilot.weight is None:
            return cls(sample)

        def sums(block: Block) -> list[np.ndarray]:
            unusual = latent.events(block) if latent else block.y != usual
            rows = (unusual, block.weights, block.weights**2)
            return [np.bincount(block.z, values, 2) for values in rows]

        events, first, second = sample.rows.total(sums)
        expected = events.sum() * sample.arm_rows[small] / sample.n if common else np.inf
        sizes = first**2 / second
        effective = sizes.min(initial=np.inf, where=2 * sizes < sample.arm_rows)
        return cls(sample, usual, int(events[small]), expected, float(effective), int(events.min()))

    def _lopsided(self) -> str:
        return (
            f"a few values of {self.sample.about.names['weights']} are so large that one arm "
            f"counts as {self.effective:.1f} rows; cap them with .clip(upper=...)"
        )

    def warnings(self) -> Iterator[str]:
        if self.effective < FEW_EFFECTIVE:
            yield f"Lopsided weights make p-values and intervals rough: {self._lopsided()}."
        if self.sample.about.latent:
            if self.fewest < FEW_EVENTS:
                yield (
                    f"Few events: one arm of {self.sample.about.assignment} has {self.fewest} up "
                    f"to the horizon. With under {FEW_EVENTS}, p-values and intervals are rough, "
                    "however many rows there are; a later horizon= may take in more."
                )
        elif self.expected < FEW_EXPECTED:
            yield (
                f"Rare outcome: {self.sample.about.names['outcome']} is {self.usual:g} in all but "
                f"a few rows, of which the smaller arm would expect {self.expected:.1f}. With "
                f"under {FEW_EXPECTED}, p-values and intervals are rough; prefer {_EXACT}."
            )

    def refuse(self) -> None:
        """An arm without events, or fitted through one heavy row, would look too precise."""
        if self.effective < FEWEST_EFFECTIVE:
            raise Unsupported(self._lopsided())
        unequal = min(self.sample.arm_rows) < 0.4 * self.sample.n
        if self.seen <= 1 and self.expected < 2 * FEW_EXPECTED and unequal:
            if self.sample.about.latent:
                raise Unsupported(
                    f"the smaller arm has {counted(self.seen, 'event')} up to the horizon, too few "
                    "to estimate its variance; try a later horizon="
                )
            raise Unsupported(
                f"{self.sample.about.names['outcome']} differs from {self.usual:g} in "
                f"{counted(self.seen)} of the smaller arm, too few to estimate its variance; use "
                + _EXACT
            )
