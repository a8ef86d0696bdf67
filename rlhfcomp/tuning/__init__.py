"""Reads the recipe, joins the parts, evaluates the result and keeps the run folder."""
