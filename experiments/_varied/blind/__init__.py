"""Large models with exact answers, written without sight of the methods that they test."""
