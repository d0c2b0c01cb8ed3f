"""What every model stands on: panel index, formulas, results and saving (private)."""
