"""Files and hub data sets, read into prompts and pairs. Nothing here imports torch."""
