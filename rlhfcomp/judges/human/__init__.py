"""The `human` judge: a person, on a page that the run serves on loopback."""
