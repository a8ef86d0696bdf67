"""`rlhfcomp chat`: a page on which a person tries a run's adapter against its base model."""
