"""Last: from samples to an interval and a status."""
