"""Whether a fit can be trusted: estimates offer ``facts``, and ``judge`` turns them to warnings."""
