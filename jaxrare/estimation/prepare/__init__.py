"""Second: a way to sample each expectation, after any search, learning and trial."""
