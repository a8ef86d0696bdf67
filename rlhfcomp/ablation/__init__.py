"""Grids of optimizers over test functions and language-model recipes, with tables and plots."""
