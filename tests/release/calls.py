"""The public calls whose results are pinned.

Each data set and each option is run with at least one procedure, and not with all of them.
"""

from functools import partial
from itertools import product
from operator import methodcaller

import numpy as np
from extractors import (
    extract_all_members,
    extract_common_members,
    extract_effects,
    extract_estimates,
    extract_hypothesis_tests,
    extract_model_and_effects,
    extract_path,
    extract_refit,
    extract_selection,
    extract_stepwise,
    extract_submodel,
    extract_tests,
)
from model_factories import (
    COMPRESSED,
    DESIGNS,
    FAMILIES,
    GAUSSIAN,
    IMPUTATIONS,
    RARE_EVENTS,
    STATSMODELS_FITS,
    SURVEYS,
    SURVIVAL,
    WIDE,
    make_imputed_frames,
    make_mixed_frame,
    make_sparse_factory,
    make_start_stop_frame,
    make_wide_arrays,
)
from scipy.linalg import toeplitz
from signatures import collect_signatures

from selective import (
    Polyhedron,
    SelectiveCustom,
    SelectiveFS,
    SelectiveLAR,
    SelectiveLasso,
    SelectiveStepwise,
    forward_stop,
)
from selective.datasets import load_birthwt, load_diabetes, load_pbc, load_prostate

MODELS = {"fs": SelectiveFS, "lar": SelectiveLAR, "lasso": SelectiveLasso, "stepwise": SelectiveStepwise}
SET_EVENTS = ["active_set", "active_set+signs"]
CV_OPTIONS = {"folds": 3, "rng": 2}
SIGNIFICANCE_LEVELS = {
    "enter and remove": {"p_enter": 0.1, "p_remove": 0.15},
    "remove": {"p_remove": 0.1},
    "screen": {"screen": 0.2},
}
DATA = {**GAUSSIAN, **FAMILIES}


def get_cluster_options(model):
    groups = np.arange(len(model.endog)) % 25
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


NOISE_OPTIONS = {
    "randomize": lambda model: {"randomize": True},
    "share": lambda model: {"randomize": 0.4, "rng": 7},
    "use_t": lambda model: {"use_t": True},
    "use_t, randomize": lambda model: {"use_t": True, "randomize": True},
    "HC0": lambda model: {"cov_type": "HC0"},
    "HC1": lambda model: {"cov_type": "HC1"},
    "HC2": lambda model: {"cov_type": "HC2"},
    "HC3": lambda model: {"cov_type": "HC3"},
    "HC3, randomize": lambda model: {"cov_type": "HC3", "randomize": True},
    "cluster": get_cluster_options,
}


def iter_design_fits(procedure, data):
    """Yield each (name, function of a model) that fits `DESIGNS[data]`."""
    paths = ["path"] if procedure == "lasso" else ["path", "path+inactive"]
    steps = 6 if data == "wide" else None
    yield "fit", lambda m: extract_path(m.fit(steps))
    yield "members", extract_all_members
    options = {"sigma": 0.9, "condition_on": paths[-1], "alternative": "two-sided"}
    yield "fit, options", lambda m: extract_tests(m.fit(5, **options))
    for event in paths + SET_EVENTS if data in ("prostate", "keep", "wide") else SET_EVENTS[:1]:
        yield f"at_step, {event}", lambda m, event=event: extract_submodel(m.fit(5).at_step(4, condition_on=event))
        yield f"aic, {event}", lambda m, event=event: extract_submodel(m.fit(steps).aic_stop(condition_on=event))
    one_sided = {"condition_on": "active_set", "alternative": "one-sided"}
    yield "bic", lambda m: extract_submodel(m.fit(steps).aic_stop(4.2, 1, **one_sided))
    if data not in ("cov", "variances"):
        grid = {"alphas": [np.inf, 3, 0.5, 0.1, 0.03]} if procedure == "lasso" else {"steps": 4}
        yield "cv, options", lambda m: extract_submodel(m.fit_cv(3, rng=5, **grid))
    if data == "prostate":
        labels = {"folds": np.arange(67) % 4, "sigma": 0.6, "alternative": "one-sided"}
        yield "cv", lambda m: extract_submodel(m.fit_cv(), extract_common_members)
        yield "cv, labels", lambda m: extract_submodel(m.fit_cv(**labels))
        yield "predict", lambda m: m.fit().at_step(4).predict(load_prostate("test")[:5])
    if data in ("formula", "frame"):
        yield "predict", lambda m: m.fit().at_step(8).predict(make_mixed_frame()[3:8])
    if procedure == "lasso":
        alpha = {"diabetes": 4.0, "wide": 0.5}.get(data, 0.1)
        for event, l1_ratio in product(SET_EVENTS, (1.0, 0.6)):
            fit = methodcaller("fit_regularized", alpha=alpha, L1_wt=l1_ratio, condition_on=event)
            yield f"penalty, {event}, {l1_ratio}", lambda m, fit=fit: extract_submodel(fit(m))
        if data == "prostate":
            by_column = [0.1, 0, np.inf, 0.2, 0.05, 0.1, 0.1, 0.02]
            yield "by column", lambda m: extract_submodel(m.fit_regularized(by_column), extract_common_members)


def iter_noise_fits(procedure, noise):
    """Yield each (name, function of a model) that fits with `NOISE_OPTIONS[noise]`."""
    get_options = NOISE_OPTIONS[noise]
    yield "fit", lambda m: extract_tests(m.fit(4, **get_options(m)))
    yield "at_step", lambda m: extract_refit(m.fit(3, **get_options(m)).at_step(3, condition_on="active_set"))
    if noise in ("randomize", "use_t", "HC3", "cluster"):
        yield "hypotheses", lambda m: extract_hypothesis_tests(m.fit(3, **get_options(m)).at_step(3))
        yield "bic", lambda m: extract_submodel(m.fit(**get_options(m)).aic_stop("bic"))
        yield "cv", lambda m: extract_selection(m.fit_cv(**CV_OPTIONS, **get_options(m)))
        if procedure == "lasso":
            yield "penalty", lambda m: extract_selection(m.fit_regularized(0.1, **get_options(m)))


def iter_family_fits(procedure, data):
    yield "fit", lambda m: {**extract_common_members(m.fit(4)), "moves": m.fit(4).moves}
    yield "fit, randomize", lambda m: extract_tests(m.fit(3, randomize=True))
    yield "at_step", lambda m: extract_refit(m.fit(3).at_step(3, condition_on="active_set"))
    yield "aic", lambda m: extract_selection(m.fit().aic_stop())
    yield "cv", lambda m: extract_selection(m.fit_cv(**CV_OPTIONS))
    if data in ("binomial", "poisson", "cox"):
        yield "cv, randomize", lambda m: extract_selection(m.fit_cv(**CV_OPTIONS, randomize=True))
    if procedure != "lasso":
        return
    yield "hypotheses", lambda m: extract_hypothesis_tests(m.fit(3).at_step(3))
    yield "ratios", lambda m: m.fit(3).at_step(3).summary_frame(exponentiate=True)
    yield "get_prediction", lambda m: m.fit(2).at_step(2).get_prediction().summary_frame()[:3]
    yield "penalty", lambda m: extract_selection(m.fit_regularized(0.04))
    yield "elastic net", lambda m: extract_selection(m.fit_regularized(0.05, L1_wt=0.6))
    yield "set", lambda m: extract_refit(m.fit_regularized(0.04, condition_on="active_set"))
    yield "penalty, randomize", lambda m: extract_selection(m.fit_regularized(0.04, randomize=True))
    if not data.startswith("cox"):
        yield "HC3", lambda m: extract_refit(m.fit_regularized(0.04, cov_type="HC3"))
        yield "cluster", lambda m: extract_tests(m.fit(3, **get_cluster_options(m)))


def iter_stepwise_fits(data):
    yield "fit", lambda m: extract_stepwise(m.fit())
    yield "forward", lambda m: extract_stepwise(m.fit("forward", criterion="bic"))
    yield "backward", lambda m: extract_stepwise(m.fit("backward", criterion=3, steps=2))
    yield "randomize", lambda m: extract_stepwise(m.fit(start="empty", randomize=True))
    if not data.startswith("cox"):
        yield "HC3", lambda m: extract_stepwise(m.fit(cov_type="HC3"))
    if data in GAUSSIAN:
        yield "cluster", lambda m: extract_stepwise(m.fit(**get_cluster_options(m)))
        yield "sigma", lambda m: extract_stepwise(m.fit(sigma=m.endog.std(), alternative="one-sided"))


def iter_tuning_fits():
    yield "cv, 1se", lambda m: extract_selection(m.fit_cv(4, rule="1se"))
    yield "cv, patience", lambda m: extract_selection(m.fit_cv(4, patience=2))
    yield "cv, groups", lambda m: extract_selection(m.fit_cv(3, groups=np.arange(67) // 4))
    yield "response", lambda m: m.fit(1, randomize=True).endog_randomized[:4]
    new = load_prostate("test")[:3]
    yield "get_prediction", lambda m: m.fit(3).at_step(3).get_prediction(new).summary_frame(0.1)


def iter_selections(procedure):
    """Yield each (method name, function of a model and fit options) that selects one model."""
    if procedure == "stepwise":
        yield "both", lambda m, **options: m.fit(**options)
        yield "forward", lambda m, **options: m.fit("forward", criterion="bic", **options)
        return
    yield "cv", lambda m, **options: m.fit_cv(**CV_OPTIONS, **options)
    if procedure == "lasso":
        yield "penalty", lambda m, **options: m.fit_regularized(0.04, **options)
    else:
        yield "at_step", lambda m, **options: m.fit(3, **options).at_step(3)
        yield "aic", lambda m, **options: m.fit(**options).aic_stop()


def run_polyhedron():
    event = Polyhedron([[1, -1, 0], [1, 0, -1]], [0.2, -1]) & Polyhedron([[-1, 0, 0]], -4)
    y, v, values = [2.0, 1.5, -0.3], [1, 0.2, 0], []
    for cov in (1.0, [1, 2, 3], toeplitz([2, 1, 0.5])):
        values.append(event.limits(y, v, cov))
        for alternative in ("two-sided", "larger", "smaller"):
            values.append(event.pvalue(y, v, cov, null=0.5, alternative=alternative))
            values.append(event.conf_int(y, v, cov, alpha=0.1, alternative=alternative))
    return [values, event.to_dense(), event.contains(y), event.shape, repr(event)]


def run_array_terms():
    y, X = make_wide_arrays()
    model = SelectiveStepwise(y, X[:, :7], terms={"pair": ["x2", "x3"]}, keep=6, standardize=False)
    return extract_stepwise(model.fit())


def run_survival_curves(data):
    results = SURVIVAL[data](SelectiveStepwise).fit()
    new = (load_pbc() if data == "strata" else make_start_stop_frame())[:3]
    return results.predict_survival(new, [10, 30, 60] if data != "strata" else [400, 2000])


def run_dask_predictions():
    results = COMPRESSED["dask"](SelectiveStepwise).fit()
    return [results.resid.compute()[:3], results.predict(load_birthwt()[:3]), results.intercept]


def run_summary_table():
    effects = FAMILIES["binomial"](SelectiveStepwise).fit().get_effects()
    return [table.as_csv() for table in effects.summary_table(exponentiate=True).tables]


def run_report(procedure, data, get_options=lambda model: {}):
    model = DATA[data](MODELS[procedure])
    fit = partial(model.fit_cv, **CV_OPTIONS) if procedure == "lasso" else model.fit
    results = fit(**get_options(model))
    effects = extract_effects(results, whole_terms=True, tails="distance")
    return {"report": results.report().frame, "effects": effects, "formula": results.formula}


def run_significance_levels(data, options):
    results = DATA[data](SelectiveStepwise).fit(**options)
    return {**extract_model_and_effects(results), "moves": results.moves, "screened": results.screened}


def run_fitted(name):
    return extract_estimates(SelectiveStepwise.from_results(STATSMODELS_FITS[name]()).fit())


def run_estimates():
    fit = STATSMODELS_FITS["ols"]()
    model = SelectiveLasso.from_estimates(fit.params, fit.cov_params(), df=40, keep="age")
    return extract_estimates(model.fit_regularized(1.5))


def run_imputations(name):
    formula, load, column, options = IMPUTATIONS[name]
    frames = make_imputed_frames(load, column)
    results = SelectiveStepwise.from_imputations(formula, frames, **options).fit()
    return {**extract_estimates(results), "report": results.report().frame}


def run_contrasts():
    formula = "lpsa ~ poly(lcavol, 2) + lweight + svi + age"
    effects = SelectiveStepwise.from_formula(formula, load_prostate()).fit().get_effects()
    return {
        "curve": effects.get_curve("lcavol", at=[0, 3], reference=1),
        "t_test": extract_tests(effects.t_test("lweight - svi = 0")),
        "wald_test": vars(effects.wald_test("lweight = 0, svi = 0")),
        "qvalues": effects.qvalues,
    }


def run_firth():
    return extract_effects(RARE_EVENTS(SelectiveStepwise).fit(), method="firth")


def run_custom():
    def select_best_three(X, y):
        return X.corrwith(y).abs().nlargest(3).index

    model = SelectiveCustom.from_formula("lpsa ~ .", load_prostate(), selector=select_best_three)
    return extract_tests(model.fit().get_effects())


def run_bootstrap(data):
    resampled = DATA[data](SelectiveStepwise).fit().bootstrap(8)
    return {"inclusion": resampled.inclusion, "performance": resampled.performance}


def run_fit(factory, procedure, fit):
    return fit(factory(MODELS[procedure]))


def run_selection(factory, procedure, select, extract, get_options=lambda model: {}):
    model = factory(MODELS[procedure])
    return extract(select(model, **get_options(model)))


def iter_cases(keys_by_procedure):
    for procedure, keys in keys_by_procedure.items():
        for key in keys:
            yield procedure, key


def iter_fit_calls(procedure, label, factory, named_fits):
    for name, fit in named_fits:
        yield f"{procedure}, {label}: {name}", partial(run_fit, factory, procedure, fit)


def iter_model_calls():
    """Yield the calls for the tests of paths and of selected models."""
    designs = {
        "fs": ["prostate", "cov", "frame", "wide"],
        "lar": ["prostate", "weights", "subset", "formula", "diabetes"],
        "lasso": ["prostate", "keep", "no intercept", "unstandardized", "variances", "wide"],
    }
    for procedure, data in iter_cases(designs):
        yield from iter_fit_calls(procedure, data, DESIGNS[data], iter_design_fits(procedure, data))

    noise_options = {
        "fs": ["share", "use_t", "HC0", "HC3, randomize"],
        "lar": ["use_t, randomize", "HC1", "HC2"],
        "lasso": ["randomize", "HC3", "cluster"],
    }
    for procedure, noise in iter_cases(noise_options):
        factory = GAUSSIAN["keep" if procedure == "lar" else "prostate"]
        yield from iter_fit_calls(procedure, noise, factory, iter_noise_fits(procedure, noise))
    for procedure in ("fs", "lasso"):
        yield from iter_fit_calls(procedure, "prostate", GAUSSIAN["prostate"], iter_tuning_fits())

    families = {"fs": ["binomial", "cox arrays"], "lar": ["frequencies"], "lasso": ["trials", "poisson", "cox"]}
    for procedure, data in iter_cases(families):
        yield from iter_fit_calls(procedure, data, FAMILIES[data], iter_family_fits(procedure, data))
    for data in ("keep", "factors", "binomial", "frequencies", "cox arrays"):
        yield from iter_fit_calls("stepwise", data, DATA[data], iter_stepwise_fits(data))


def iter_effect_calls():
    """Yield the calls of `get_effects`."""
    extract_double_selection = partial(extract_effects, method="double_selection")
    families = {
        "fs": ["keep"],
        "lar": ["binomial"],
        "lasso": ["factors", "frequencies", "cox arrays"],
        "stepwise": ["factors", "trials", "poisson", "cox"],
    }
    for procedure, data in iter_cases(families):
        for method, select in iter_selections(procedure):
            name = f"{procedure}, {data}: {method}"
            call = partial(run_selection, DATA[data], procedure, select)
            yield f"{name}, effects", partial(call, extract_effects)
            if method in ("penalty", "both", "aic"):
                yield f"{name}, double selection", partial(call, extract_double_selection)

    noise_options = {"fs": ["randomize"], "lar": ["HC1"], "lasso": ["use_t"], "stepwise": ["cluster"]}
    for procedure, noise in iter_cases(noise_options):
        for method, select in iter_selections(procedure):
            call = partial(run_selection, GAUSSIAN["prostate"], procedure, select, extract_effects)
            yield f"{procedure}, {noise}: {method}, effects", partial(call, NOISE_OPTIONS[noise])

    wide_designs = {
        "fs": ["gaussian", "gaussian, keep", "binomial, keep"],
        "lasso": ["gaussian", "binomial, keep", "cox, keep"],
    }
    for procedure, data in iter_cases(wide_designs):
        for method, select in iter_selections(procedure):
            if method == "penalty":
                select = methodcaller("fit_regularized", alpha=0.2)
            if method != "aic":
                call = partial(run_selection, WIDE[data], procedure, select, extract_effects)
                yield f"{procedure}, wide, {data}: {method}, effects", call

    select = methodcaller("fit_regularized", alpha=0.15)
    for family in ("gaussian", "binomial", "cox"):
        factory = make_sparse_factory(family, 90, 60)
        call = partial(run_selection, factory, "lasso", select, extract_effects)
        yield f"lasso, nearly wide, {family}: penalty, effects", call
    factory, select = make_sparse_factory("gaussian", 50, 30), methodcaller("fit_cv", **CV_OPTIONS)
    call = partial(run_selection, factory, "lasso", select, extract_double_selection)
    yield "lasso, nearly wide: cv, effects", call
    call = partial(run_selection, RARE_EVENTS, "stepwise", methodcaller("fit"), extract_effects)
    yield "stepwise, few events: effects", call


def iter_source_calls():
    """Yield the calls with Cox options, sampling weights, Dask frames and moments."""
    factories = {**SURVIVAL, **SURVEYS, **COMPRESSED}
    sources = {
        "fs": ["efron", "sampling weights, binomial", "dask, weights"],
        "lasso": ["all options", "sampling weights, cox", "dask", "moments"],
        "stepwise": ["strata", "start-stop", "sampling weights, gaussian", "dask", "moments, means"],
    }
    noise_options = {"all options": ["HC0", "HC1", "HC2", "HC3", "cluster"], "dask": ["HC3"]}
    for procedure, data in iter_cases(sources):
        for method, select in iter_selections(procedure):
            if method in ("forward", "aic") or (method == "cv" and "moments" in data):
                continue
            name = f"{procedure}, {data}: {method}"
            call = partial(run_selection, factories[data], procedure, select, extract_model_and_effects)
            yield name, call
            for noise in () if method == "cv" else noise_options.get(data, ()):
                yield f"{name}, {noise}", partial(call, NOISE_OPTIONS[noise])


def iter_report_calls():
    for procedure, method in (("stepwise", "fit"), ("lasso", "cv")):
        for data in ("prostate", *FAMILIES):
            yield f"{procedure}, {data}: {method}, report", partial(run_report, procedure, data)
        for noise in ("HC3", "cluster", "randomize"):
            call = partial(run_report, procedure, "prostate", NOISE_OPTIONS[noise])
            yield f"{procedure}, {noise}: {method}, report", call


def iter_calls():
    yield "signatures", collect_signatures
    yield "polyhedron", run_polyhedron
    yield "forward_stop", lambda: forward_stop([0.01, 0.2, 0.03, 0.6], 0.15)
    yield "prostate and diabetes", lambda: [load_prostate("all").sum(), load_diabetes().sum()]
    yield "birthwt and pbc", lambda: [d.sum(numeric_only=True) for d in (load_birthwt(), load_pbc())]
    yield "stepwise, terms", run_array_terms
    yield "summary_table", run_summary_table
    yield "dask, predictions", run_dask_predictions
    yield "estimates", run_estimates
    yield "contrasts of effects", run_contrasts
    yield "firth", run_firth
    yield "custom", run_custom
    for data in ("efron", "strata", "all options"):
        yield f"curves, {data}", partial(run_survival_curves, data)
    for data in ("prostate", "binomial", "poisson", "cox"):
        yield f"bootstrap, {data}", partial(run_bootstrap, data)
        for name, options in SIGNIFICANCE_LEVELS.items():
            yield f"stepwise, {data}: {name}", partial(run_significance_levels, data, options)
    for name in STATSMODELS_FITS:
        yield f"fitted, {name}", partial(run_fitted, name)
    for name in IMPUTATIONS:
        yield f"imputations, {name}", partial(run_imputations, name)
    yield from iter_model_calls()
    yield from iter_effect_calls()
    yield from iter_source_calls()
    yield from iter_report_calls()


CALLS = dict(iter_calls())
