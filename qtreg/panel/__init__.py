"""What models with absorbed fixed effects share."""
