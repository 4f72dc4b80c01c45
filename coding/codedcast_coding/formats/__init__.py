"""Readers of formats that other programs and people write: playlists, logs, tables and sizes."""
