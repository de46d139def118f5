"""The version, read by the build and written into saved results."""

__version__ = "0.3.0"
