"""One sample and one set of options, with the default models fitted to them."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from hte._engine.blocks import Block, Columns
from hte._engine.grouped import Groups
from hte._engine.passes import Rows
from hte._errors import DataError
from hte._inference.effects import Ratios, effects, everyone
from hte._inference.estimates import Average
from hte._inference.scores import Score, Target, fitted_score
from hte._inference.variances import StandardErrors
from hte._input.sample import Sample
from hte._nuisance.basis import Basis
from hte._nuisance.ladder import Ladder
from hte._nuisance.ladder_length import build_ladder
from hte._nuisance.models import least_squares, taken
from hte._nuisance.precision import Prediction, fit_precision
from hte._nuisance.propensity import Propensity, fit_propensity
from hte._nuisance.relevance import main_effects
from hte._nuisance.responses import Outcome
from hte._nuisance.selection import Selection, select_terms
from hte._numerics import tuning
from hte._numerics.resampling import Signs
from hte._options import Options


class Study:
    """Each model is fitted when first used, since the published methods need few of them."""

    def __init__(
        self, sample: Sample, options: Options, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.given, self.sample, self.options = sample, sample.working_copy(tick), options
        self.rows, self.about = self.sample.rows, sample.about
        self.instrumented = "instrument" in self.about.names
        self.outcome = Outcome.of(sample)
        self.target: Target = "treated" if options.target == "treated" else "all"

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A study stays with the caller: a statistic that is sent to Dask's workers leaves it."""
        return type(None), ()

    def ladder(self, degree: int | None) -> Ladder:
        """By default as long as the sample can carry."""
        return build_ladder(self.sample, self.about.covariates, self.sample.covariate_ranks, degree)

    def fit(self, ladder: Ladder, fixed: bool) -> Propensity:
        basis = Basis(self.sample, ladder, self.outcome, fixed)
        return fit_propensity(self.sample, basis, self.options.propensity, self.target)

    @cached_property
    def selection(self) -> Selection:
        """The default ladder, with the terms that these data call for."""
        known = self.options.propensity is not None or "propensity" in self.about.names
        y = self.outcome(self.sample.pilot)[0]
        return select_terms(self.sample, self.ladder(None), y, arm_too=not known)

    @cached_property
    def propensity(self) -> Propensity:
        return self.fit(self.selection.ladder, fixed=False)

    @cached_property
    def untreated(self) -> np.ndarray:
        """The pilot's outcomes, less a constant effect and the strata's levels."""
        pilot, basis = self.sample.pilot, self.basis
        fit = basis.regression(basis.both[:1])
        model = least_squares(basis, self.outcome, fit, basis.outcome_moments)
        levels = 0 if pilot.stratum is None else model.intercepts[pilot.stratum, 0]
        return self.outcome(pilot)[0] - model.coefficients[-1, 0] * pilot.z - levels

    @cached_property
    def precise(self) -> tuple[Basis[Ladder], Prediction | None]:
        """The basis weighted by precision, and the outcome predicted from the covariates."""
        sample, basis = self.sample, self.basis
        precision, baseline = fit_precision(
            sample.pilot, basis.terms, sample.covariate_ranks, self.untreated
        )
        return basis if precision is None else basis.reweighted(sample, precision), baseline

    @property
    def weighted_bases(self) -> list[Basis[Ladder]]:
        """Weighted by precision, if that varies, and unweighted. Either can be the better."""
        return list(dict.fromkeys([self.precise[0], self.basis]))

    @cached_property
    def experimental(self) -> bool:
        """Whether the covariates show no sign of moving treatment, together or any one alone."""
        pilot, variables = self.sample.pilot, self.sample.covariate_ranks
        if self.propensity.confounded or self.basis.has_unmatched or not variables:
            return False
        left = self.propensity.residuals(pilot) if self.propensity.by_design else 1.0 * pilot.z
        bar = 2 * np.log(len(variables)) + tuning.PREDICTS_THE_ARM
        return bool(main_effects(pilot, variables, left).max() < bar)

    @cached_property
    def main_effects(self) -> np.ndarray:
        """How clearly each compared variable predicts the outcome, as a squared t ratio."""
        return main_effects(self.sample.pilot, self.sample.compared_ranks, self.untreated)

    @property
    def basis(self) -> Basis[Ladder]:
        return self.propensity.basis

    def score(self, responses: Columns) -> Score:
        """The doubly robust scores of some responses. The last is the divisor of `Ratios`."""
        return fitted_score(self.rows, self.propensity, responses, self.target)

    @cached_property
    def effect_score(self) -> Score:
        """Those of the outcome and of the treatment taken."""
        responses, moments = self.outcome.with_treatment, self.basis.moments
        return fitted_score(self.rows, self.propensity, responses, self.target, moments)

    @cached_property
    def treated_score(self) -> Score:
        """Those of y, w·y and w. The effect on w·y over that on w is the mean with treatment."""
        return self.score(partial(_with_treated_outcome, self.outcome))

    @cached_property
    def average_errors(self) -> StandardErrors:
        """Of the average effect: on everyone, the treated, or compliers."""
        return Ratios(self.rows, self.effect_score, everyone).errors()

    @cached_property
    def reduced_score(self) -> Score:
        """Those of the outcome and of the arm assigned: the instrument's own effect."""
        if not self.instrumented:
            return self.effect_score
        return self.score(partial(_beside_the_arm, self.outcome))

    @cached_property
    def first_stage_score(self) -> Score:
        """Those of the treatment taken and of the arm assigned."""
        return self.score(partial(_beside_the_arm, taken))

    @cached_property
    def first_stage(self) -> Average:
        """The instrument's effect on the chance of taking the treatment."""
        return Average.of(effects(self.rows, self.first_stage_score, everyone))

    def moved_by_instrument(self, features: Columns, rows: Rows | None = None) -> np.ndarray:
        """Which features have a first stage strong enough to divide by; all, without one."""
        if not self.instrumented:
            return np.ones(len(features(self.sample.pilot.take(slice(1)))), dtype=bool)
        stage = effects(rows or self.rows, self.first_stage_score, features)
        return stage.estimate > np.sqrt(tuning.WEAK_F) * stage.std_error

    def exact_fit(self) -> DataError:
        return DataError(
            f"The outcome {self.about.names['outcome']!r} is an exact function of the treatment "
            "and covariates, so there is no noise to test against. Remove the covariate it is "
            "built from."
        )

    def groups(self, most: int | None = None) -> Groups:
        salt = int(self.options.rng(0).integers(2**63))
        return Groups(self.sample.units, salt, most or tuning.MOST_GROUPS)

    def signs(self, groups: int, skewed: bool = False) -> Signs:
        return Signs(self.options.rng(1), self.options.n_boot, groups, skewed)


def _beside_the_arm(response: Columns, block: Block) -> np.ndarray:
    return np.vstack([response(block), block.z], dtype=float)


def _with_treated_outcome(outcome: Outcome, block: Block) -> np.ndarray:
    y = outcome(block)
    return np.vstack([y, block.w * y, block.w])
