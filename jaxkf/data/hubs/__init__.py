"""A hubverse hub's checkout: its tasks, its calendar and its target data."""
