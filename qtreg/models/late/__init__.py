"""Mean effects for compliers, and the test of unconfoundedness (Donald, Hsu and Lieli)."""
