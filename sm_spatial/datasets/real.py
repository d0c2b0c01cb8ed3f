"""Real data that need no download."""

from importlib import resources
from itertools import permutations

import pandas as pd

from sm_spatial.weights.core import SpatialWeights

# The nine divisions of the US Census Bureau, from New England to the Pacific.
_DIVISIONS = (
    "CT MA ME NH RI VT",
    "NJ NY PA",
    "IL IN MI OH WI",
    "IA KS MN MO ND NE SD",
    "DE FL GA MD NC SC VA WV",
    "AL KY MS TN",
    "AR LA OK TX",
    "AZ CO ID MT NM NV UT WY",
    "CA OR WA",
)


def read_bundled(name: str) -> pd.DataFrame:
    """Read a CSV file that ships with the package."""
    with (resources.files("sm_spatial.datasets") / "data" / name).open("rb") as file:
        return pd.read_csv(file)


def load_us_states() -> pd.DataFrame:
    """Output, employment and capital of the 48 contiguous US states, 1970-1986.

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
    return munnell.load()[list(names)].rename(columns=names)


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
    links = [pair for states in _DIVISIONS for pair in permutations(states.split(), 2)]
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
