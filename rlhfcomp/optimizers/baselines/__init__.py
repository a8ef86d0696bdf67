"""The methods that posterior-tr is measured against, behind the same interface and budget."""
