"""What all plots share. matplotlib is imported on first use."""
