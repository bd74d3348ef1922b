"""Every numerical solve of a chain, accurate relative to the answer however small it is."""
