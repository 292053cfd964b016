"""Three classic studies, as DataFrames. `README.md` in this folder gives their sources and licences."""

import os
from pathlib import Path

import pandas as pd

__all__ = ["phenobarbital", "theophylline", "warfarin"]

_HERE = Path(__file__).parent
_WARFARIN = "pk.turnover.emax3.csv"
_WARFARIN_FOLDER = (
    "https://raw.githubusercontent.com/nlmixr2/babelmixr2/420df7ea207ff13e21b2e29568c8fbc80efb7b0f"
    "/vignettes/articles/pk.turnover.emax3-nonmem/"
)
_WARFARIN_SHA256 = "10cbc3515724caa53de01c0ef3f32e1e8efaab90f017034da38ab463addc4ca7"


def theophylline() -> pd.DataFrame:
    """12 subjects sampled 11 times after one oral dose: `id`, `time` (h), `conc` (mg/L), `dose` (mg), `wt` (kg)."""
    frame = pd.read_csv(_HERE / "theophylline.csv")
    return frame.assign(dose=(frame["dose"] * frame["wt"]).round(6))


def phenobarbital() -> pd.DataFrame:
    """59 newborns given repeated boluses: `id`, `time` (h), `amt` (mg), `conc` (mg/L), `wt` (kg), `apgar`."""
    return pd.read_csv(_HERE / "phenobarbital.csv")


def warfarin(*, records: bool = False) -> pd.DataFrame:
    """32 subjects after one oral dose: `id`, `time` (h), `conc` (mg/L), `dose` (mg).

    With `records`, the whole study in NONMEM's layout, with dose rows: DVID 1 is the concentration and 2 the
    prothrombin complex activity. The file is downloaded on first use, into the folder that the environment variable
    `TORCHNLME_DATA` names, or else the user's cache.
    """
    import pooch

    folder = Path(os.environ.get("TORCHNLME_DATA") or pooch.os_cache("torchnlme"))
    path = folder / _WARFARIN
    if not (path.is_file() and pooch.file_hash(str(path)) == _WARFARIN_SHA256):
        try:
            pooch.retrieve(_WARFARIN_FOLDER + _WARFARIN, _WARFARIN_SHA256, _WARFARIN, folder)
        except (OSError, ValueError) as error:
            raise OSError(
                f"The warfarin data could not be downloaded ({error}). Save {_WARFARIN_FOLDER}{_WARFARIN} in {folder}, "
                "or set TORCHNLME_DATA to a folder that holds it."
            ) from None
    frame = pd.read_csv(path, na_values=".").rename(columns=str.lower)[
        ["id", "time", "evid", "amt", "cmt", "dv", "dvid"]
    ]
    if records:
        return frame
    frame["dose"] = frame.groupby("id")["amt"].transform("sum")
    return (
        frame.loc[frame["dvid"] == 1, ["id", "time", "dv", "dose"]]
        .rename(columns={"dv": "conc"})
        .reset_index(drop=True)
    )
