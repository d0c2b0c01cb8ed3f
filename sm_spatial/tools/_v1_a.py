"""Entries for the tables of migrations.py."""

from typing import Any

MODELS: dict[str, tuple[str, str]] = {}
RESULTS: dict[str, tuple[str, str]] = {}
OTHERS: dict[str, str] = {}
# By tag: a function that changes a record's attributes in place before they are regrouped.
PREPARE: dict[str, Any] = {}
