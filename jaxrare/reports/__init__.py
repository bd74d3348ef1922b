"""What people read: results as text, progress, and explanations."""
