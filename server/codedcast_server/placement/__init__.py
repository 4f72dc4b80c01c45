"""What the caches should hold, and bringing them there."""
