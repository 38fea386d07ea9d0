"""The members of each kind of results that are pinned, as dicts."""

import numpy as np

from selective import SelectiveLAR


def extract_tests(results):
    values = {"frame": results.summary_frame(0.1), "sigma": results.sigma, "nobs": results.nobs}
    return {**values, "labels": [results.condition_on, results.alternative]}


def extract_common_members(results):
    names = ["params", "bse", "tvalues", "pvalues", "pvalues_naive", "params_unbiased", "scale"]
    return {
        **extract_tests(results),
        **{name: getattr(results, name) for name in names},
        "conf_int": results.conf_int(),
        "one-sided": results.conf_int(0.2, alternative="one-sided"),
        "tables": [table.as_csv() for table in results.summary().tables if "Kept" not in (table.title or "")],
        "repr": repr(results),
    }


def extract_path(path):
    values = {
        **extract_common_members(path),
        "moves": path.moves,
        "coef_path": path.coef_path[2:4],
        "compare_tests": path.compare_tests(),
        "rules": [path.forward_stop(), path.bonferroni(0.3)],
        "shape": path.polyhedron.shape,
    }
    if isinstance(path.model, SelectiveLAR):
        values["spacing_conf_int"] = path.spacing_conf_int(0.1)
    return values


def extract_submodel(results, extract=extract_tests):
    values = {**extract(results), "bonferroni": results.bonferroni(0.3)}
    for name in ("variables", "step", "penalty", "intercept", "rsquared"):
        values[name] = getattr(results, name)
    return values | extract_tuning_members(results)


def extract_tuning_members(results):
    return {name: getattr(results, name) for name in ("params_penalized", "cv_curve") if hasattr(results, name)}


def extract_all_members(model):
    results = model.fit(4).at_step(3)
    v, first, second = np.cos(np.arange(results.nobs)), *results.variables[:2]
    return {
        **extract_submodel(results, extract_common_members),
        "fitted": [results.fittedvalues[:3], results.resid[:3], results.predict()[-2:]],
        "t_test": extract_common_members(results.t_test(f"`{first}` - 2 * `{second}` = 0.1")),
        "matrix": extract_tests(results.t_test(np.eye(len(results.variables))[:2] + 1)),
        "contrast_test": extract_tests(results.contrast_test(v)),
        "limits": results.polyhedron.limits(model.endog, v),
        "model": [model.endog_names, model.exog_names, model.set_aside, model.formula, repr(model)],
        "data": [model.endog[:2], model.exog[:2]],
    }


def extract_refit(results):
    names = ["df_model", "df_resid", "llf", "aic", "bic", "cov_type", "use_t", "intercept"]
    names += [name for name in ("rsquared", "rsquared_adj", "ssr") if hasattr(results, name)]
    return {
        **extract_common_members(results),
        **{name: getattr(results, name) for name in names},
        "variables": results.variables,
        "cov_params": results.cov_params(),
        "fitted": [results.fittedvalues[:3], results.resid[:3]],
        "linear": results.predict(which="linear")[:3],
        "terms": results.wald_test_terms(),
    }


def extract_hypothesis_tests(results):
    matrix = np.eye(len(results.variables))[:2] + 0.5
    return {
        "t_test": extract_tests(results.t_test(matrix)),
        "wald_test": vars(results.wald_test((matrix, [0.1, 0.0]))),
        "f_test": vars(results.f_test(matrix)),
    }


def extract_stepwise(results):
    return {**extract_refit(results), "moves": results.moves, "selected": results.terms}


def extract_selection(results):
    values = {**extract_tests(results), "variables": results.variables, "penalty": results.penalty}
    return values | extract_tuning_members(results)


def extract_effects(results, variables=None, **options):
    effects = results.get_effects(variables, **options)
    return {
        **extract_tests(effects),
        "method": effects.method,
        "controls": effects.controls,
        "params_unbiased": effects.params_unbiased,
        "separated": effects.separated,
        "terms": effects.wald_test_terms(),
    }


def extract_model_and_effects(results):
    """Return the selected model's own tests, and its effects."""
    selected = {**extract_tests(results), "variables": results.variables, "llf": results.llf}
    return {"selected": selected, "effects": extract_effects(results)}


def extract_estimates(results):
    frames = [results.summary_frame(), results.get_effects().summary_frame()]
    return {"frames": frames, "terms": results.wald_test_terms(), "formula": results.formula}
