"""Helpers that know nothing of panels or models."""
