"""Internal helpers that both daemons use on their host: files, SQLite, HTTP and tasks."""
