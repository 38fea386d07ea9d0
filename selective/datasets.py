"""Public data sets. Their descriptions and credits lie beside the data files."""

from importlib import resources
from pathlib import Path

import pandas as pd

from selective._checks import check_option

__all__ = ["load_birthwt", "load_diabetes", "load_pbc", "load_prostate"]


def _read_dataset(name: str) -> pd.DataFrame:
    """Read the CSV file of the data set `name`."""
    # A checkout has the files at its top level, and an installed package has them inside.
    checkout_directory = Path(__file__).parent.parent / "datasets"
    installed_directory = resources.files("selective") / "_datasets"
    data_directory = installed_directory if installed_directory.is_dir() else checkout_directory
    with (data_directory / name / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_prostate(subset: str = "train") -> pd.DataFrame:
    """Load the prostate cancer data of Stamey et al. (1989).

    Parameters
    ----------
    subset : {"train", "test", "all"}
        The 67 training rows or the 30 test rows of The Elements of Statistical Learning, or all.

    Returns
    -------
    DataFrame
        Eight predictors and the response ``lpsa``, the log of prostate-specific antigen.

    Examples
    --------
    >>> load_prostate().shape
    (67, 9)
    """
    check_option("subset", subset, ("train", "test", "all"))
    frame = _read_dataset("prostate")
    is_training = frame.pop("train")
    if subset == "all":
        return frame
    row_mask = is_training if subset == "train" else ~is_training
    return frame[row_mask].reset_index(drop=True)


def load_diabetes() -> pd.DataFrame:
    """Load the diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004), unscaled.

    Returns
    -------
    DataFrame
        Ten predictors and the response ``progression``, for 442 patients.

    Examples
    --------
    >>> load_diabetes().shape
    (442, 11)
    """
    return _read_dataset("diabetes")


def load_birthwt() -> pd.DataFrame:
    """Load the birth weight data of Hosmer and Lemeshow (1989).

    Returns
    -------
    DataFrame
        Eight predictors, the weight ``bwt`` in grams, and ``low``, which is ``bwt < 2500``, for
        189 births. ``race`` is categorical: white, black or other.

    Examples
    --------
    >>> load_birthwt().shape
    (189, 10)
    """
    frame = _read_dataset("birthwt")
    frame["race"] = pd.Categorical.from_codes(frame["race"] - 1, ["white", "black", "other"])
    return frame


def load_pbc() -> pd.DataFrame:
    """Load the Mayo Clinic trial in primary biliary cholangitis (Therneau and Grambsch 2000).

    Returns
    -------
    DataFrame
        For 312 patients: ``id``, ``time`` in days, ``status`` (0 censored, 1 transplanted, 2 dead)
        and 17 predictors, some with missing values.

    Examples
    --------
    >>> load_pbc().shape
    (312, 20)
    """
    return _read_dataset("pbc")
