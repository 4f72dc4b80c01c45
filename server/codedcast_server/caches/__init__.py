"""What the clients' caches hold, and bringing them to what they should hold."""
