"""Keywords that an entry point does not take, answered with the ones that it does."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Our keyword, how to write it, and its names in glmnet, scikit-learn, ncvreg, adelie and others.
_OURS = (
    ("loss", "loss=", "family distribution glm datafit objective"),
    ("loss", "loss=jaxpath.Binomial(link)", "link"),
    ("loss", "loss=jaxpath.Cox(strata=...)", "strata"),
    ("loss", "loss=jaxpath.Cox(ties=...)", "ties cox_ties"),
    ("lambdas", "lambdas=", "lambda lambda_ lam lamb lmda lmda_path lambda_path alphas alpha"),
    ("lambdas", "lambdas=, which are 1 / (C n) for n rows", "c cs"),
    ("n_lambdas", "n_lambdas=", "nlambda nlambdas n_lambda n_alphas lmda_path_size"),
    ("lambda_min_ratio", "lambda_min_ratio=", "eps min_ratio min_lambda_ratio min_alpha_ratio"),
    ("penalty", "penalty=jaxpath.ElasticNet(l1_ratio)", "alpha l1_ratio l1_wt"),
    ("penalty", "penalty=jaxpath.Lasso(factors=...)", "penalty_factor penalty_factors factors"),
    ("penalty", "penalty=jaxpath.Lasso(factors=...), where inf excludes a column", "exclude"),
    ("penalty", "penalty=jaxpath.GroupLasso(groups)", "group groups"),
    ("device", "device=", "gpu backend"),
    ("weights", "weights=", "sample_weight sample_weights weight freq_weights w"),
    ("offset", "offset=", "offsets"),
    ("offset", "offset=log(exposure)", "exposure"),
    ("intercept", "intercept=", "fit_intercept"),
    ("standardize", "standardize=", "normalize scale scale_predictors"),
    ("lower", "lower=", "lower_limits lower_bounds"),
    ("lower", "lower=0", "positive"),
    ("upper", "upper=", "upper_limits upper_bounds"),
    ("tol", "tol=", "thresh threshold tolerance"),
    ("max_active", "max_active=", "dfmax pmax max_features"),
    ("solver", "solver=", "method algorithm"),
    ("solver", "a solver with that limit, as in solver=", "maxit max_iter max_iters maxiter"),
    ("warm_start", "warm_start=", "coef_init start_params"),
    ("progress", "progress=", "verbose trace_it progress_bar"),
    ("folds", "folds=", "nfolds nfold n_folds n_splits foldid cv k"),
    ("measure", "measure=", "type_measure scoring metric"),
    ("seed", "seed=", "random_state rng key"),
    ("threads", "threads=", "n_jobs n_threads parallel"),
    ("n_resamples", "n_resamples=", "b r n_boot n_bootstraps n_bootstrap_iterations"),
    ("at", "at=", "s lambda lambda_ lam lambdas alpha"),
    ("lam", "lam=", "s lambda lambda_ lambdas alpha"),
    ("kind", "kind=", "type"),
    ("strata", "strata=", "newstrata"),
    ("x", "x=", "xvar"),
    ("offset", "offset=", "newoffset"),
    ("cv", "cv=", "folds nfolds nfold n_folds n_splits foldid"),
    ("alpha", "alpha=", "lambda lambda_ lam lambdas"),
    ("alphas", "alphas=", "alpha lambda lambda_ lambdas nlambda n_lambdas n_alphas"),
    ("n_alphas", "n_alphas=", "nlambda n_lambdas"),
    ("n_jobs", "n_jobs=", "threads n_threads parallel"),
    ("X", "X=", "x newx newdata"),
)
_OF_CROSS_VALIDATION = ("folds", "measure")


class UnknownKeyword(TypeError):
    """Raised where forwarded options are read, for `explains_keywords` to put in its own words."""

    def __init__(self, keyword: str, known: Collection[str]) -> None:
        super().__init__(keyword, known)
        self.keyword, self.known = keyword, known


def refuse_unknown(given: Collection[str], known: Collection[str]) -> None:
    for keyword in given:
        if keyword not in known:
            raise UnknownKeyword(keyword, known)


def explains_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with a TypeError in its own name that says what to write for a wrong keyword.

    It may forward `**options` to `read_call`. The wrapper is one more frame on the stack, so warn
    with `warn_caller`, and not with a counted `stacklevel`.
    """
    parameters = inspect.signature(function).parameters
    own = [name for name, p in parameters.items() if p.kind is not p.VAR_KEYWORD]
    forwards = len(own) < len(parameters)

    @functools.wraps(function)
    def explained(*arguments: Any, **keywords: Any) -> T:
        try:
            if not forwards:
                refuse_unknown(keywords, own)
            return function(*arguments, **keywords)
        except UnknownKeyword as error:
            advice = _advice(error.keyword, [*own, *error.known])
            raise TypeError(
                f"{function.__qualname__}() got an unexpected keyword argument "
                f"{error.keyword!r}. {advice}"
            ) from None

    return explained


def _advice(keyword: str, known: list[str]) -> str:
    plain = keyword.lower().replace(".", "_")
    meant = [(ours, usage) for ours, usage, theirs in _OURS if plain in theirs.split()]
    if usages := [usage for ours, usage in meant if ours in known]:
        return f"Use {', or '.join(usages)}."
    for ours in (plain, *(ours for ours, _ in meant)):
        if ours in _OF_CROSS_VALIDATION and ours not in known and "loss" in known:
            return f"To choose lambda, use jaxpath.cross_validate with {ours}=."
    if near := difflib.get_close_matches(plain, known, n=1, cutoff=0.7):
        return f"Did you mean {near[0]}=?"
    return f"It takes {', '.join(name for name in dict.fromkeys(known) if name != 'self')}."
