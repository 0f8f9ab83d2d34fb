"""The experiments of the five papers, one module a paper. `scripts/reproduce` runs them."""
