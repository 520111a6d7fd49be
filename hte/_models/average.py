"""The average effect: on everyone, the treated, or compliers."""

from dataclasses import dataclass

from scipy.special import stdtr, stdtrit

from hte._engine.blocks import Job
from hte._errors import DataError
from hte._inference.effects import Effects, Ratios, everyone
from hte._inference.study import Study
from hte._models.scores import effect_scores, first_stage_scores

NORMAL = 1e12  # degrees of freedom at which t is the normal


@dataclass(frozen=True)
class Average:
    """An estimate whose ratio to its standard error is t with `df` degrees of freedom."""

    estimate: float
    std_error: float
    df: float
    skew: float = 0.0
    estimator: str = "doubly robust"

    @property
    def statistic(self) -> float:
        return self.estimate / self.std_error

    @property
    def pvalue(self) -> float:
        return float(2 * stdtr(self.df, -abs(self.statistic)))

    def interval(self, alpha: float) -> tuple[float, float]:
        margin = -float(stdtrit(self.df, alpha / 2)) * self.std_error
        return self.estimate - margin, self.estimate + margin


def _average(effects: Effects, scale: float = 1.0) -> Average:
    estimate, error = scale * effects.estimate[0], scale * effects.std_error[0]
    return Average(float(estimate), float(error), float(effects.df[0]), float(effects.skew[0]))


def begin_average(study: Study) -> Job[Effects]:
    """Start the average effect. In a large sample its two passes ride along with the tests'."""

    def begin() -> Job[Effects]:
        job = Job(Ratios(effect_scores(study), everyone).passes())
        study.rows.riders.append(job)
        return job

    return study.shared("average", begin)


def average_effect(study: Study) -> Average:
    effects = study.rows.finish(begin_average(study))
    if effects.residual_variance < 1e-18:
        raise exact_fit(study)
    return _average(effects, study.outcome.scale)


def exact_fit(study: Study) -> DataError:
    return DataError(
        f"The outcome {study.about.names['outcome']!r} is an exact function of the treatment and "
        "covariates, so there is no noise to test against. Remove the covariate it is built from."
    )


def first_stage(study: Study) -> Average:
    """The instrument's effect on the chance of taking the treatment."""

    def estimate() -> Average:
        return _average(Ratios(first_stage_scores(study), everyone).effects(study))

    return study.shared("average first stage", estimate)
