"""Speed, as ratios measured in one run. Each module with a ``CASES`` list is run."""
