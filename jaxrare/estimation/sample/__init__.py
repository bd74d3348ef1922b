"""Third: batches of paths, drawn in rounds."""
