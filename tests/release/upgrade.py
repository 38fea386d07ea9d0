"""The steps of docs/upgrading.md, which reproduce the results of release 0.4.0."""

import functools
import inspect
from contextlib import ExitStack, contextmanager
from unittest import mock

from selective import SelectiveCustom, SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise, SubmodelResults
from selective._estimation.effects import _choose_adjustment

# By argument and the repr of its default in 0.4.0, the repr of its current default.
CHANGED_DEFAULTS = {
    ("cov_type", "'nonrobust'"): "'auto'",
    ("use_t", "False"): "None",
    ("ties", "'breslow'"): "'efron'",
    ("tails", "'equal'"): "'distance'",
    ("whole_terms", "False"): "True",
}
# In 0.4.0 these were on `SubmodelResults`, and so on `StepwiseResults`.
ACTIVE_SET_MEMBERS = ("cv_curve", "params_penalized", "plot_cv", "polyhedron")
REMOVED_MEMBERS = {
    "CustomResults.predict",
    "EffectResults.predict",
    "PathResults.get_effects",
    "PathResults.report",
    *(f"{owner}.{member}" for owner in ("StepwiseResults", "SubmodelResults") for member in ACTIVE_SET_MEMBERS),
}


def update_pins(pins):
    """Apply `CHANGED_DEFAULTS`, `REMOVED_MEMBERS` and the removed columns to `pins`, in place."""
    signatures = pins["signatures"]["value"]
    # `ActiveSetResults` must have every member that `SubmodelResults` had.
    signatures |= {name.replace("SubmodelResults.", "ActiveSetResults."): pin for name, pin in signatures.items()}
    for name in REMOVED_MEMBERS:
        del signatures[name]
    for arguments in signatures.values():
        for name, entry in arguments.items() if isinstance(arguments, dict) else ():
            entry[1] = CHANGED_DEFAULTS.get((name, entry[1]), entry[1])
    for pin in pins.values():
        if isinstance(pin["value"], dict):
            drop_deviance_aliases(pin["value"])
            if "repr" in pin["value"]:
                pin["value"]["repr"] = pin["value"]["repr"].replace("<SubmodelResults", "<ActiveSetResults")


def drop_deviance_aliases(members):
    """Replace stepwise `rss` and a likelihood's `mse` by `deviance`, in the frames of `members`."""
    moves, curve = members.get("moves", {}), members.get("cv_curve", {})
    if "term" in moves:
        # Entries that were recorded before `deviance` existed have its values in `rss` alone.
        moves.setdefault("deviance", moves.pop("rss"))
        moves["(columns)"].remove("rss")
    if "deviance" in curve:
        del curve["mse"]
        curve["(columns)"] = ["deviance", "std_err", "chosen"]


def get_model_options(model, options):
    is_cox = options.get("family") == "cox" or "Surv(" in options.get("formula", "")
    return {"ties": "breslow"} if is_cox else {}


def get_fit_options(model, options):
    """Return the 0.4.0 defaults for fitting `model`. Only nonrobust stepwise fits and estimates used t tests."""
    is_robust = options.get("cov_type", "nonrobust") != "nonrobust"
    keeps_t = (isinstance(model, SelectiveStepwise) and not is_robust) or "estimates" in repr(model)
    return {"cov_type": "nonrobust"} | ({} if keeps_t else {"use_t": False})


def get_effect_options(results, options):
    """Return the 0.4.0 defaults for ``results.get_effects``.

    The method was double selection without a full model, and below n / 2 degrees of freedom.
    """
    row_count, column_count = results.nobs or 0, len(results.model.exog_names)
    needs_half = row_count >= 50 and hasattr(results, "rsquared")
    max_columns = row_count / 2 - 1 if needs_half else 0
    lacks_full_model = _choose_adjustment(results._context, "auto").method == "extended_selection"
    method = "double_selection" if lacks_full_model or 0 < max_columns < column_count else "auto"
    return {"tails": "equal", "whole_terms": False, "method": method}


def patch_defaults(owner, name, get_defaults):
    """Return a patch of a method that passes `get_defaults(self, options)` for omitted options."""
    owner = next(base for base in owner.__mro__ if name in vars(base))
    member = vars(owner)[name]
    function = getattr(member, "__func__", member)
    signature = inspect.signature(function)
    has_var_keyword = any(p.kind == p.VAR_KEYWORD for p in signature.parameters.values())

    @functools.wraps(function)
    def call_with_defaults(self, *arguments, **options):
        passed = signature.bind(self, *arguments, **options).arguments | options
        defaults = {
            key: value
            for key, value in get_defaults(self, passed).items()
            if key not in passed and (has_var_keyword or key in signature.parameters)
        }
        return function(self, *arguments, **options, **defaults)

    wrap = classmethod if isinstance(member, classmethod) else lambda function: function
    return mock.patch.object(owner, name, wrap(call_with_defaults))


@contextmanager
def patch_previous_defaults():
    """Pass, to every public call, the options that were the defaults of release 0.4.0."""
    methods = [
        (SelectiveLasso, "__init__", get_model_options),
        (SelectiveStepwise, "__init__", get_model_options),
        (SelectiveLasso, "from_formula", get_model_options),
        (SelectiveLasso, "from_imputations", get_model_options),
        (SelectiveLAR, "fit", get_fit_options),
        (SelectiveFS, "fit_cv", get_fit_options),
        (SelectiveLasso, "fit_cv", get_fit_options),
        (SelectiveLasso, "fit_regularized", get_fit_options),
        (SelectiveStepwise, "fit", get_fit_options),
        (SelectiveCustom, "fit", get_fit_options),
        (SubmodelResults, "get_effects", get_effect_options),
        (SubmodelResults, "predict", lambda results, options: {"refit": True}),
        (SubmodelResults, "bootstrap", lambda results, options: {"method": "optimism"}),
    ]
    with ExitStack() as stack:
        for method in methods:
            stack.enter_context(patch_defaults(*method))
        yield
