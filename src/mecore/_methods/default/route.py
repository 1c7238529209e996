"""The default: the method that assumes least, made more precise where that is safe."""

from dataclasses import replace

from mecore._exceptions import ConvergenceError
from mecore._inference.blocks import Workers
from mecore._methods.base import Method
from mecore._methods.choice import default_for
from mecore._methods.default.attempts import Attempt, Choice, attempt, keeping_rows
from mecore._methods.default.combined import with_validated_rows
from mecore._methods.default.dependence import design_follows_outcome
from mecore._methods.default.validated import has_truths
from mecore._methods.default.weighted import weigh
from mecore._methods.default.weights import sizes_differ
from mecore._methods.exact import CorrectedScore
from mecore._methods.recs import RECS
from mecore._methods.recs.sizes import MOST_VARIABLES
from mecore._methods.semiparametric import Semiparametric
from mecore._study import Study


def fit_default(study: Study, workers: Workers) -> Choice:
    base, reason = default_for(study)
    if isinstance(base, Semiparametric) and _biases_semiparametric(study):
        base, reason = RECS(), "the default, as how well a row was measured goes with its outcome"
    validated = has_truths(study)
    if not validated and not sizes_differ(study):
        first = attempt(lambda: base._fit(study, workers, None))
        return _rescued(first, base, study, workers) or Choice(first.accept(), base, reason)
    if validated:
        study = keeping_rows(study)
    if isinstance(base, CorrectedScore | RECS):
        first, method, remark = weigh(base, study, workers)
    else:
        first, method, remark = attempt(lambda: base._fit(study, workers, None)), base, ""
    choice = _rescued(first, base, study, workers) if not validated else None
    if validated:
        choice = with_validated_rows(first, method, reason + remark, study, workers)
    choice = choice or Choice(first.accept(), method, reason + remark)
    # The rows' influences are as large as the data, and a result can compute them again.
    naive = choice.estimate.naive and replace(choice.estimate.naive, rows=None)
    return choice._replace(estimate=replace(choice.estimate, rows=None, naive=naive))


def _rescued(first: Attempt, base: Method, study: Study, workers: Workers) -> Choice | None:
    """Return the RECS fit if the exact corrected score has lost its root and RECS keeps one."""
    if not isinstance(first.result, ConvergenceError) or not isinstance(base, CorrectedScore):
        return None
    if not study.error_prone:
        return None
    second = attempt(lambda: RECS()._fit(study, workers, None))
    if second.estimate is None:
        return None
    reason = "the default, as the exact corrected score has no root in this sample"
    return Choice(second.accept(), RECS(), reason)


def _biases_semiparametric(study: Study) -> bool:
    """Whether the design may bias that estimator, while RECS applies and is unharmed."""
    if study.rates_on(study.terms.truth_names) or len(study.error_prone) > MOST_VARIABLES:
        return False
    return design_follows_outcome(study)
