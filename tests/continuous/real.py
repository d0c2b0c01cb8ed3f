"""Real panels and their maps. All but the US states need SM_SPATIAL_EXTRA_DATA."""

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests import support


def us_states():
    data = sms.datasets.load_us_states(divisions=True)
    data = data.rename(columns={"state": "unit", "year": "time", "division": "group"})
    data["prod"] = 100 * np.log(data.gsp / data.emp)
    return data, sms.datasets.load_us_states_weights().normalize("row")


def europe():
    data, weights = support.europe()
    data = data.rename(columns={"geo": "unit", "year": "time", "country": "group"})
    data["prod"] = 100 * np.log(data.gdp / data.emp)
    return data, weights


def italy(name):
    stem = f"ctss/do-not-copy/{name}"
    links = pd.read_csv(support.extra_data(f"{stem}_links.csv"))
    weights = sms.SpatialWeights.from_edges(links).normalize("row")
    return pd.read_csv(support.extra_data(f"{stem}.csv")), weights
