"""Decision diagrams of static fault trees: probabilities, their slopes, and cut sets."""
