"""Tests for dependence between units, and unit-root pretests."""
