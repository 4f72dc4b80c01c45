"""Queues the clients' wants, and sends the steps that serve them."""
