"""Random event models with rare answers, each small enough to solve exactly."""
