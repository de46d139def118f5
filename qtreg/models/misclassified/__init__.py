"""Bounds and confidence sets when a binary treatment is misreported (Ura 2019)."""
