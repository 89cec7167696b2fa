"""Whether a result can be trusted, and how exact it is."""
