"""A formula's text, read into terms by role."""
