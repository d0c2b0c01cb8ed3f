"""Real data that need no download."""

from importlib import resources
from itertools import permutations

import pandas as pd

from sm_spatial.tools.validation import check_bool
from sm_spatial.weights.core import SpatialWeights

# The nine divisions of the US Census Bureau.
_DIVISIONS = {
    "New England": "CT MA ME NH RI VT",
    "Middle Atlantic": "NJ NY PA",
    "East North Central": "IL IN MI OH WI",
    "West North Central": "IA KS MN MO ND NE SD",
    "South Atlantic": "DE FL GA MD NC SC VA WV",
    "East South Central": "AL KY MS TN",
    "West South Central": "AR LA OK TX",
    "Mountain": "AZ CO ID MT NM NV UT WY",
    "Pacific": "CA OR WA",
}


def read_bundled(name: str) -> pd.DataFrame:
    """Read a CSV file that ships with the package."""
    with (resources.files("sm_spatial.datasets") / "data" / name).open("rb") as file:
        return pd.read_csv(file)


def load_us_states(*, divisions: bool = False) -> pd.DataFrame:
    """Output, employment and capital of the 48 contiguous US states, 1970-1986.

    Parameters
    ----------
    divisions : bool
        Add ``division``, each state's census division, as for ``time_effects="division"``.

    Returns
    -------
    DataFrame
        816 rows: ``state`` (postal code), ``year``,
        ``gsp`` (gross state product), ``emp`` (non-farm employment, thousands), ``pc``
        (private capital), ``pcap`` (public capital) and ``unemp`` (unemployment, %).

    Notes
    -----
    The data are from A. Munnell (1990), New England Economic Review, and are read from
    the linearmodels package (K. Sheppard, NCSA licence).
    """
    from linearmodels.datasets import munnell

    names = {"ST_ABB": "state", "YR": "year", "GSP": "gsp", "EMP": "emp", "PC": "pc"}
    names |= {"P_CAP": "pcap", "UNEMP": "unemp"}
    data = munnell.load()[list(names)].rename(columns=names)
    if check_bool(divisions, "divisions"):
        of_state = {s: name for name, v in _DIVISIONS.items() for s in v.split()}
        data["division"] = data["state"].map(of_state)
    return data


def load_us_states_weights() -> SpatialWeights:
    """Contiguity of the 48 contiguous US states, by postal code.

    Returns
    -------
    SpatialWeights
        Binary and symmetric; call ``normalize`` for a spatial lag.

    Notes
    -----
    The links are ``usa48.nb`` of the R package spData (R. Bivand, J. Nowosad and
    R. Lovelace, CC0), after Hanna (1966) and Hepple (1976).
    """
    return SpatialWeights.from_edges(read_bundled("us_states_contiguity.csv"))


def load_us_states_divisions() -> SpatialWeights:
    """Links between the contiguous US states that share a census division.

    Returns
    -------
    SpatialWeights
        Binary and symmetric, by postal code.
    """
    members = [states.split() for states in _DIVISIONS.values()]
    links = [pair for states in members for pair in permutations(states, 2)]
    return SpatialWeights.from_edges(pd.DataFrame(links, columns=["source", "target"]))


def load_sids() -> pd.DataFrame:
    """Sudden infant deaths in the 100 counties of North Carolina, 1974-1978.

    Returns
    -------
    DataFrame
        ``id`` (FIPS code), ``deaths``, ``births``, ``nonwhite`` (their share of births),
        ``expected`` (deaths at the state's rate), ``ft`` (the Freeman-Tukey transform of the
        rate per thousand) and ``binary`` (whether deaths exceed those expected).

    Notes
    -----
    The data are from N. Cressie (1991), Statistics for Spatial Data, through the R package
    spData (R. Bivand, J. Nowosad and R. Lovelace, CC0). libpysal has the counties' shapes,
    as ``sids2.shp``, with the ids in ``FIPSNO``.
    """
    return read_bundled("sids.csv")


def load_sids_weights() -> SpatialWeights:
    """Queen contiguity of the counties of :func:`load_sids`, by FIPS code.

    Returns
    -------
    SpatialWeights
        Binary and symmetric.
    """
    return SpatialWeights.from_edges(read_bundled("sids_contiguity.csv"))
