"""First: whether to list the states, and which expectations make up the answer."""
