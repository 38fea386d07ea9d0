"""Valid p-values and confidence intervals after stepwise, LAR and lasso selection.

>>> from selective.datasets import load_prostate
>>> results = SelectiveLAR.from_formula("lpsa ~ .", load_prostate()).fit()
>>> results.forward_stop(alpha=0.1).variables
['lcavol', 'lweight', 'svi']
"""

from selective import datasets
from selective._models.custom import SelectiveCustom
from selective._models.lasso import SelectiveLasso
from selective._models.paths import SelectiveFS, SelectiveLAR
from selective._models.stepwise import SelectiveStepwise
from selective._models.winner import SelectiveWinner
from selective._parametric.polyhedron import Polyhedron
from selective._progress import show_progress
from selective._results.bootstrap import BootstrapResults
from selective._results.contrasts import ContrastResults, PredictionResults, WaldResults
from selective._results.effects import EffectResults
from selective._results.path import PathResults
from selective._results.post_selection import CustomResults
from selective._results.prediction import Predictor
from selective._results.report import ReportResults
from selective._results.stopping import Selection, forward_stop
from selective._results.submodel import ActiveSetResults, StepwiseResults, SubmodelResults
from selective._results.validation import ValidationResults
from selective._results.winner import WinnerReport, WinnerResults
from selective._version import __version__ as __version__
from selective._warnings import (
    DataWarning,
    PenaltyWarning,
    SelectiveWarning,
    SeparationWarning,
    SigmaWarning,
    SpeedWarning,
    TieWarning,
)

__all__ = [
    "ActiveSetResults",
    "BootstrapResults",
    "ContrastResults",
    "CustomResults",
    "DataWarning",
    "EffectResults",
    "PathResults",
    "PenaltyWarning",
    "Polyhedron",
    "PredictionResults",
    "Predictor",
    "ReportResults",
    "Selection",
    "SelectiveCustom",
    "SelectiveFS",
    "SelectiveLAR",
    "SelectiveLasso",
    "SelectiveStepwise",
    "SelectiveWarning",
    "SelectiveWinner",
    "SeparationWarning",
    "SigmaWarning",
    "SpeedWarning",
    "StepwiseResults",
    "SubmodelResults",
    "TieWarning",
    "ValidationResults",
    "WaldResults",
    "WinnerReport",
    "WinnerResults",
    "datasets",
    "forward_stop",
    "show_progress",
]
