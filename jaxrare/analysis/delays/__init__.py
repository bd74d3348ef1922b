"""Models with delays as Markov chains, by the method of stages."""
