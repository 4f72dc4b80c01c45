"""Readers of what others write: playlists, logs, tables and sizes."""
