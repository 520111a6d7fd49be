"""One sample and one set of options, with the default models fitted to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hte._engine.blocks import BLOCK_ROWS, Block, Columns
from hte._engine.grouped import BootstrapClusters
from hte._engine.passes import Steps
from hte._errors import DataError
from hte._inference.intervals import Average, GaussianDraws, Limits
from hte._inference.scores import Score, fitted_score
from hte._inference.totals import ScoreTotals, everyone
from hte._inference.variance import Variance
from hte._input.ranks import Ranks
from hte._input.sample import Controls, Sample
from hte._input.terms.spec import Variable
from hte._nuisance.basis import Basis, CrossProducts
from hte._nuisance.models import assigned, least_squares, taken
from hte._nuisance.precision import Prediction, Untreated, along, fit_precision, main_effects
from hte._nuisance.propensity import TARGETS, Propensity, fit_propensity, linear_propensity
from hte._nuisance.responses import Outcome
from hte._nuisance.selection import Selection, select_terms
from hte._nuisance.sieve import Sieve, build_sieve
from hte._numerics import tuning
from hte._numerics.resampling import Multipliers, batches
from hte._options import Options

# The effect on the treated, with the residual z - p itself as the representer.
_AS_GIVEN = replace(TARGETS["treated"], tilt=TARGETS["overlap"].tilt, needs_matches=())


class Study:
    """Each model is fitted when first used, since the published methods need few of them."""

    def __init__(
        self, sample: Sample, options: Options, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.given, self.sample, self.options = sample, sample.working_copy(tick), options
        self.rows, self.about = self.sample.rows, sample.about
        self.instrumented = "instrument" in self.about.names
        self.is_dose = sample.pilot.w.dtype != bool
        self.outcome = Outcome.of(sample)
        # A regression on a design's controls counts each row by its squared residual.
        self.target = TARGETS["overlap" if self.about.controls else options.target]
        if self.about.controls and self.about.controls.representer:
            self.target = _AS_GIVEN

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A study stays with the caller: a statistic that is sent to Dask's workers leaves it."""
        return type(None), ()

    def sieve(self, degree: int | None) -> Sieve:
        """By default as long as the sample can carry."""
        return build_sieve(self.sample, self.about.covariates, self.sample.covariate_ranks, degree)

    def fit(self, sieve: Sieve, fixed: bool) -> Propensity:
        if self.about.controls:
            return self._fit_linear(sieve, fixed, self.about.controls)
        basis = Basis(self.sample, sieve, self.outcome, fixed)
        usual = fit_propensity(self.sample, basis, self.options.propensity, self.target)
        return own(self.sample, usual) if (own := self.about.own_propensity) else usual

    def _fit_linear(self, sieve: Sieve, fixed: bool, controls: Controls) -> Propensity:
        """The residual h on the controls. Any curve is then made orthogonal to it."""
        basis = Basis(self.sample, sieve, self.outcome, fixed, replace(controls, curve=None))
        if controls.representer:
            h, pilot = controls.representer(self.rows, basis), self.sample.pilot
            variance = float(np.average(h(pilot) ** 2, weights=pilot.weights))
            return Propensity(basis, lambda b: assigned(b) - h(b), residual_variance=variance)
        found = linear_propensity(self.rows, basis, assigned)
        if curve := controls.curve:
            sums = self.rows.total(
                lambda b: np.vstack([curve(b), assigned(b)]) @ (b.weights * found.residuals(b))
            )
            bends = replace(controls, curve=_Bends(curve, sums[:-1] / sums[-1]))
            basis = Basis(self.sample, sieve, self.outcome, fixed, bends)
        return replace(found, basis=basis, confounded=self.selection.confounded)

    @cached_property
    def selection(self) -> Selection:
        """The default sieve, with the terms that these data call for."""
        known = self.options.propensity is not None or "propensity" in self.about.names
        known |= bool(self.about.controls and self.about.controls.explain_assignment)
        y = self.outcome(self.sample.pilot)[0]
        return select_terms(self.sample, self.sieve(None), y, arm_too=not known)

    @cached_property
    def propensity(self) -> Propensity:
        return self.fit(self.selection.sieve, fixed=False)

    @cached_property
    def untreated(self) -> Untreated:
        """The pilot's outcomes, less a constant effect, and what strata and controls explain."""
        pilot, basis = self.sample.pilot, self.basis
        fit = basis.regression(basis.both[:1])
        model = least_squares(basis, self.outcome, fit, basis.outcome_moments)
        levels = 0 if pilot.stratum is None else model.intercepts[pilot.stratum, 0]
        y = self.outcome(pilot)[0] - model.coefficients[-1, 0] * assigned(pilot) - levels
        if len(own := np.flatnonzero(basis.shared >= len(basis.terms))):
            y -= model.coefficients[own, 0] @ basis(pilot)[basis.shared[own]]
        e, r = model.residuals(pilot)[0], pilot.memo(self.propensity.residuals)
        return Untreated(y, y - along(r * e, e, pilot.weights), r)

    @cached_property
    def precision_fit(self) -> tuple[Columns | None, Prediction | None]:
        """The precision weights, if the variance varies; and the outcome's prediction."""
        sample = self.sample
        return fit_precision(sample.pilot, self.basis.terms, sample.covariate_ranks, self.untreated)

    @cached_property
    def weighted_bases(self) -> list[Basis[Sieve]]:
        """Weighted by precision, if that varies, and unweighted. Either can be the better."""
        precision, basis = self.precision_fit[0], self.basis
        return [basis] if precision is None else [basis.reweighted(self.sample, precision), basis]

    @cached_property
    def experimental(self) -> bool:
        """Whether the covariates show no sign of moving treatment, together or any one alone."""
        pilot, variables = self.sample.pilot, self.sample.covariate_ranks
        if self.about.controls:
            return False
        if self.propensity.confounded or self.basis.lacks_common_support or not variables:
            return False
        left = self.propensity.residuals(pilot) if self.propensity.by_design else 1.0 * pilot.z
        bar = 2 * np.log(len(variables)) + tuning.PREDICTS_THE_ARM
        return bool(main_effects(pilot, variables, left).max() < bar)

    @cached_property
    def main_effects(self) -> np.ndarray:
        """How clearly each compared variable predicts the outcome, as a squared t ratio."""
        sample = self.sample
        return main_effects(sample.pilot, sample.compared_ranks, self.untreated.decorrelated)

    @property
    def basis(self) -> Basis[Sieve]:
        return self.propensity.basis

    @cached_property
    def limits(self) -> Limits:
        """What a mean outcome can be. An effect per unit of a quantity has no limits."""
        if not np.isin(self.sample.pilot.w, (0, 1)).all():
            return Limits()
        latent = self.about.latent
        return Limits(0.0, latent.horizon) if latent else Limits(*self.sample.outcome_range)

    def less_bends(self) -> "Study":
        """A study of the outcome less any shared curve, as fitted with the effect left free.

        A curve that is fitted beside a constant effect takes up part of the effect's variation.
        """
        basis, about = self.basis, self.about
        if not (about.controls and len(basis.curve)):
            return self
        fit, coefficients = basis.regression(basis.both), np.zeros(basis.size)
        fitted = fit.solve(basis.within_strata(basis.outcome_moments))
        coefficients[basis.shared] = self.outcome.scale * fitted[: len(basis.shared), 0]

        def bends(block: Block) -> np.ndarray:
            return coefficients[basis.curve] @ basis(block)[basis.curve]

        def change(part: Block) -> Block:
            pieces = (bends(part.take(rows)) for rows in batches(len(part), BLOCK_ROWS))
            return replace(part, y=part.y - np.concatenate([np.zeros(0), *pieces]))

        about = replace(about, controls=replace(about.controls, curve=None))
        return Study(self.given.changed(change, about), self.options, self.rows.tick)

    def score(self, responses: Columns) -> Score:
        """The doubly robust scores of some responses. The last is the effects' divisor."""
        return fitted_score(self.rows, self.propensity, responses, self.target)

    @cached_property
    def effect_score(self) -> Score:
        """Those of the outcome and of the treatment taken."""
        responses, moments = self.outcome.with_treatment, self.basis.moments
        return fitted_score(self.rows, self.propensity, responses, self.target, moments)

    def score_in_steps(self, responses: Columns) -> Steps[Score]:
        """The same as `score`, in a pass that other estimates can share."""
        basis = self.basis
        sums = yield lambda block: basis.moment_sums(block, responses(block))
        return fitted_score(
            self.rows, self.propensity, responses, self.target, CrossProducts.of(sums)
        )

    def average(self, score: Score) -> Variance:
        """The first response's average effect, over the last one's.

        With controls it is the coefficient in the regression on them, as a textbook has it.
        """
        if self.about.controls and not self.about.controls.representer:
            basis, of = self.basis.straight(), score.responses
            score = fitted_score(
                self.rows, self.propensity, of, self.target, score.moments, basis, basis.both[:1]
            )
        y, w = self.rows.run(ScoreTotals(score, everyone))
        return Variance(y / w)

    @cached_property
    def average_effect(self) -> Variance:
        """On everyone, the treated, or compliers."""
        return self.average(self.effect_score)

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
        return Average.of(self.rows.run(self.average(self.first_stage_score)))

    def strong_first_stage(
        self, features: Columns, combinations: np.ndarray | None = None
    ) -> Steps[np.ndarray]:
        """Which features, or `combinations` of them, have a first stage fit to divide by."""
        w, z = yield ScoreTotals(self.first_stage_score, features)
        if combinations is not None:
            w, z = combinations @ w, combinations @ z
        stage = yield Variance(w / z)
        return stage.estimate > np.sqrt(tuning.WEAK_F) * stage.std_error

    def target_ranks(self, variable: Variable) -> Ranks:
        """Among those whom the effect is about. Exact, so that a label's cuts are those used."""
        pilot = self.sample.pilot
        # The pilot of a large sample can all but miss a rare treatment.
        if self.target.on_treated and np.count_nonzero(pilot.w) >= tuning.CELL_ROWS:
            return _TreatedRanks(variable, pilot)
        return Ranks(variable, pilot)

    def exact_fit(self) -> DataError:
        return DataError(
            f"The outcome {self.about.names['outcome']!r} is an exact function of the treatment "
            "and covariates, so there is no noise to test against. Remove the covariate it is "
            "built from."
        )

    @cached_property
    def joint_draws(self) -> GaussianDraws:
        return GaussianDraws(self.options)

    def groups(self, most: int | None = None) -> BootstrapClusters:
        salt = int(self.options.rng(0).integers(2**63))
        return BootstrapClusters(self.sample.units, salt, most or tuning.MOST_GROUPS)

    def signs(self, groups: int) -> Multipliers:
        return Multipliers(self.options.rng(1), self.options.n_boot, groups)


@dataclass(frozen=True, eq=False)
class _Bends:
    """A curve's columns, each less its own average slope. They leave the average effect alone."""

    curve: Columns
    slopes: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return self.curve(block) - self.slopes[:, None] * assigned(block)


class _TreatedRanks(Ranks):
    """Every row's value keeps its own number, but shares and quantiles are the treated rows'."""

    def __init__(self, variable: Variable, pilot: Block) -> None:
        super().__init__(variable, pilot)
        self.counts = np.bincount(self(pilot), pilot.w, len(self))
        self._rows = self.counts.sum()

    @property
    def middles(self) -> np.ndarray:
        """Strictly inside (0, 1), so that values beyond the treated's join the outer groups."""
        return np.clip(super().middles, 1e-6, 1 - 1e-6)


def _beside_the_arm(response: Columns, block: Block) -> np.ndarray:
    return np.vstack([response(block), assigned(block)], dtype=float)
