"""What operators see: the status, its page, and metrics."""
