"""Messages, datagrams, repair, and the socket code of both ends. Internal: use `codedcast`."""
