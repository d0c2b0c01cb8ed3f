"""Panel cointegration: a bootstrap test for dependent units, and long-run estimates."""

from sm_spatial.cointegration.group_mean import GroupMeanEstimates
from sm_spatial.cointegration.model import BootstrapPanelCointegration
from sm_spatial.cointegration.pmg_model import PooledMeanGroup
from sm_spatial.cointegration.pmg_results import PooledMeanGroupResults
from sm_spatial.cointegration.results import BootstrapPanelCointegrationResults

__all__ = [
    "BootstrapPanelCointegration",
    "BootstrapPanelCointegrationResults",
    "GroupMeanEstimates",
    "PooledMeanGroup",
    "PooledMeanGroupResults",
]
