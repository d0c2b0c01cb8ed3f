"""Real panels and their maps. All but the US states need SM_SPATIAL_EXTRA_DATA."""

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.support import extra_data


def _row_standardised(path):
    return sms.SpatialWeights.from_edges(pd.read_csv(extra_data(path))).normalize("row")


def us_states():
    data = sms.datasets.load_us_states(divisions=True)
    data = data.rename(columns={"state": "unit", "year": "time", "division": "group"})
    data["prod"] = 100 * np.log(data.gsp / data.emp)
    return data, sms.datasets.load_us_states_weights().normalize("row")


def europe():
    data = pd.read_csv(extra_data("weights/do-not-copy/eurostat_panel.csv"))
    data = data.rename(columns={"geo": "unit", "year": "time"})
    data["group"] = data.unit.str[:2]
    data["prod"] = 100 * np.log(data.gdp / data.emp)
    return data, _row_standardised("weights/do-not-copy/eurostat_queen.csv")


def italy(name):
    stem = f"ctss/do-not-copy/{name}"
    return pd.read_csv(extra_data(f"{stem}.csv")), _row_standardised(
        f"{stem}_links.csv"
    )
