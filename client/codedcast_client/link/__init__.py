"""The site's end of the link: asking the server, and using the steps that it sends."""
