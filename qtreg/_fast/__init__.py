"""Short cuts that give the same answers sooner. A reader of the mathematics can skip them."""
