"""Methods that minimize a function from comparisons alone, one to a file."""
