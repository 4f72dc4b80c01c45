"""What both daemons need of their host: files, SQLite, HTTP and tasks. Internal."""
