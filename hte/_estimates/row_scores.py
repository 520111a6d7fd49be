"""Each row's doubly robust score, for the user's own regressions."""

from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._inference.study import Study


def row_scores(study: Study) -> np.ndarray:
    """τ + (ψ - τ χ) / mean(χ), in the order of the caller's rows; NaN for those not used.

    ψ and χ are the scores of the outcome and of the treatment taken, and τ is the ratio of their
    means. For the effect on everyone χ is 1, and this is ψ itself.
    """
    score = study.effect_score

    def pieces(block: Block) -> tuple[np.ndarray, ...]:
        used = block.memo(score.basis.comparable)
        places: Any = block.position if block.source is None else block.source
        return places[used], block.weights[used], score(block)[:, used]

    found = study.rows.collect(pieces)
    places, weights, (outcome, taken) = (np.hstack(each) for each in zip(*found, strict=True))
    average, mean_taken = outcome.sum() / taken.sum(), taken.sum() / weights.sum()
    scores = np.full(len(study.about.index), np.nan)
    scores[places] = average + (outcome - average * taken) / weights / mean_taken
    return study.outcome.scale * scores
