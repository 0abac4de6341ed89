"""Records -> a list of checks -> the verdict."""
