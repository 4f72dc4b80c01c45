"""The shared link: connected clients, and the channels that carry steps to them."""
