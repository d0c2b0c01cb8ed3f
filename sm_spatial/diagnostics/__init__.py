"""Tests for dependence between units, and unit-root pretests."""

from sm_spatial.diagnostics.dependence import moran, pesaran_cd
from sm_spatial.diagnostics.panel_unitroot import cips
from sm_spatial.diagnostics.unitroot import unit_root_table

__all__ = ["cips", "moran", "pesaran_cd", "unit_root_table"]
