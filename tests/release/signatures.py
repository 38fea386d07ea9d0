"""Every public name, with the position and the default of each of its arguments."""

import inspect

import selective

# These take only private objects, so no program can call them.
PRIVATE_CONSTRUCTORS = {
    "ActiveSetResults",
    "BootstrapResults",
    "ContrastResults",
    "CustomResults",
    "EffectResults",
    "PathResults",
    "PredictionResults",
    "ReportResults",
    "StepwiseResults",
    "SubmodelResults",
}


def describe_signature(public_object):
    """Return each parameter's [position, repr of default], or "attribute" if `public_object` is not callable."""
    if not callable(public_object):
        return "attribute"
    parameters = inspect.signature(public_object).parameters.values()
    positions = (None if p.kind == p.KEYWORD_ONLY else position for position, p in enumerate(parameters))
    return {
        p.name: [position, "required" if p.default is p.empty else repr(p.default)]
        for p, position in zip(parameters, positions, strict=True)
        if p.kind != p.VAR_KEYWORD
    }


def collect_signatures():
    signatures = {}
    for module in (selective, selective.datasets):
        for name in module.__all__:
            public_object = getattr(module, name)
            if inspect.isclass(public_object) and issubclass(public_object, Warning):
                signatures[name] = [base.__name__ for base in public_object.__mro__]
                continue
            if name not in PRIVATE_CONSTRUCTORS:
                signatures[name] = describe_signature(public_object)
            for member_name, member in inspect.getmembers(public_object) if inspect.isclass(public_object) else []:
                if not member_name.startswith("_"):
                    signatures[f"{name}.{member_name}"] = describe_signature(member)
    return signatures
