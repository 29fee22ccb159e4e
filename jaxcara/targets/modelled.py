"""Targets whose criteria read a dose-response model."""

from collections.abc import Mapping, Sequence

from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Numbers, Rows
from jaxcara.model.likelihood.candidates import checked_curves, with_models
from jaxcara.model.likelihood.dose_response import Curve
from jaxcara.model.parameters import Parameters
from jaxcara.optimize.diagnosis import Symptoms
from jaxcara.optimize.solution import Objective, Solution, Solver
from jaxcara.targets.floors import Floor
from jaxcara.targets.information import Inefficiency, checked_information, name_of
from jaxcara.targets.model_criteria import Alphabetic, ModelCriterion
from jaxcara.targets.target import (
    BuiltIn,
    Criterion,
    Target,
    as_built_in,
    checked_target,
    optimal,
    settings_of,
)
from jaxcara.tracing.pytrees import static

# A curve's name, or a table with its name and every coefficient.
Model = str | Mapping[str, object]
_Curves = tuple[tuple[Curve, float], ...]


class _Fitting(BuiltIn):
    """A function of the allocation and the parameters, to which it first adds the models."""

    _description = "{function}"

    function: Criterion
    curves: _Curves = static()

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        return self.function(allocation, with_models(params, self.curves))

    def explain(self, params: Parameters) -> None:
        as_built_in(self.function).explain(params)


class _FittingInformation(ModelCriterion):
    """The same for an information criterion, which keeps its name."""

    information: ModelCriterion
    curves: _Curves = static()

    @property
    def label(self) -> str:
        return self.information.label

    def fitted(self, params: Parameters) -> Parameters:
        return with_models(params, self.curves)

    def logarithm(self, allocation: Array, params: Parameters) -> Array:
        return self.information.logarithm(allocation, self.fitted(params))


class WithModel(Target):
    """`target`, at parameters that have these `curves` as their models."""

    target: Target
    curves: _Curves = static()

    @property
    def _description(self) -> str:
        *others, last = (curve.in_words for curve, _ in self.curves)
        if others:
            return f"{{target}}, averaged over the models {', '.join(others)} and {last}"
        return f"{{target}}, under the {last} model"

    @property
    def _curves(self) -> _Curves:
        return self.curves

    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        return self.target.solve(with_models(params, self.curves), start)

    def _solved_strata(self, solution: Solution) -> Array:
        return self.target._solved_strata(solution)

    # These four are what `settings_of` reads, so that the target can be averaged over scenarios.

    @property
    def criterion(self) -> Criterion | None:
        own = settings_of(self.target).criterion
        return None if own is None else _Fitting(own, self.curves)

    @property
    def constraints(self) -> tuple[Criterion, ...]:
        return tuple(_Fitting(each, self.curves) for each in settings_of(self.target).constraints)

    @property
    def floor(self) -> Floor:
        return settings_of(self.target).floor

    @property
    def solver(self) -> Solver | None:
        return settings_of(self.target).solver

    def ethical_weight(self, params: Parameters) -> Array | None:
        return self.target.ethical_weight(with_models(params, self.curves))

    def information_criterion(self) -> Criterion:
        own = self.target.information_criterion() or checked_information("D")
        if isinstance(own, ModelCriterion):
            return _FittingInformation(own, self.curves)
        if name_of(own) == "custom":
            return _Fitting(own, self.curves)
        return _FittingInformation(Alphabetic(name_of(own)), self.curves)

    def explain(self, params: Parameters) -> None:
        self.target.explain(with_models(params, self.curves))

    @property
    def is_custom(self) -> bool:
        return self.target.is_custom

    def limits(self, params: Parameters) -> list[Objective]:
        if not settings_of(self.target).constraints:
            return []
        return self.target.limits(with_models(params, self.curves))

    def symptoms(self, params: Parameters, last: Array) -> Symptoms | None:
        return self.target.symptoms(with_models(params, self.curves), last)


def with_model(
    target: Target, model: Model | Sequence[Model], model_weights: Rows | None = None
) -> Target:
    """Let a target's information criteria read a dose-response model, in place of cell means.

    A model that is only named is fitted: to the scenario's means when the target is solved, and to
    the responses so far in a biased coin. A model with all its coefficients stays as it is given.
    Over several models, the logarithms of the criterion are averaged, each per parameter. Source:
    Dette, Bretz, Pepelyshev and Pinheiro (2008).

    Args:
        target: One of `jc.targets`.
        model: A curve of `Scenario.dose_response`, or a list of them. For a binary response the
            curve gives the log odds. Covariates add their main effects to it.
        model_weights: How likely each model is. The default is equally.

    Example:
        >>> curve = {"name": "emax", "e0": 0, "emax": 1, "ed50": 25}
        >>> scenario = jc.Scenario.dose_response(curve, [150, 25, 0])
        >>> target = jc.targets.with_model(jc.targets.compound("D", 0), "emax")
        >>> jc.solve(target, scenario).allocation.round(3)
        array([[0.333, 0.333, 0.333]])
    """
    if checked_target(target)._curves:
        raise InputError("this target already has a model.")
    return WithModel(target, checked_curves(model, model_weights))


def most_precise(
    information: str | Criterion,
    constraints: Sequence[Criterion] = (),
    floor: Numbers | None = None,
    solver: Solver | None = None,
    *,
    model: Model | Sequence[Model] | None = None,
    model_weights: Rows | None = None,
) -> Target:
    """The allocation at which an information criterion is least. Some arms may get nothing.

    The example is the D-optimal design for an Emax curve, from Dette, Kiss, Bevanda and Bretz
    (2010): a third each at no dose, the highest dose D, and D ed50 / (D + 2 ed50).

    Args:
        information: As in `compound`, or a `jc.criteria.Variance` or `TargetDose`.
        constraints: As in `optimal`, like `floor` and `solver`.
        model: As in `with_model`, like `model_weights`.

    Example:
        >>> curve = {"name": "emax", "e0": 0, "emax": 1, "ed50": 25}
        >>> scenario = jc.Scenario.dose_response(curve, [150, 75, 18.75, 10, 0])
        >>> jc.solve(jc.targets.most_precise("D", model="emax"), scenario).allocation.round(3)
        array([[0.333, 0.   , 0.333, 0.   , 0.333]])
    """
    criterion = Inefficiency(checked_information(information))
    target = optimal(criterion, constraints=constraints, floor=floor, solver=solver)
    if model is None and model_weights is not None:
        raise InputError("model_weights needs a list of models.")
    return target if model is None else with_model(target, model, model_weights)
