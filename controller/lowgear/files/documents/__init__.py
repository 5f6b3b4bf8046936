"""YAML and JSON as checked values with units, with errors that point at a line."""
